# The GPU image. It works with no GPU too.
#
#     docker build -f docker/Dockerfile -t gpu-rbergomi .                      # driver 580 or newer
#     docker build -f docker/Dockerfile -t gpu-rbergomi --build-arg CUDA=12 .  # driver 525 or newer
ARG CUDA=13

FROM nvidia/cuda:12.9.1-base-ubuntu24.04 AS cuda12
FROM nvidia/cuda:13.0.2-base-ubuntu24.04 AS cuda13

# Ubuntu drops a package's version when it is superseded, so those are pinned by the base alone.
# hadolint ignore=DL3006
FROM cuda${CUDA} AS runtime
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/*

FROM runtime AS build
ARG CUDA
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ python3-venv \
    && rm -rf /var/lib/apt/lists/*
COPY . /source
RUN PIP_NO_CACHE_DIR=1 /source/docker/install.sh /opt/rbergomi "cuda${CUDA}"

FROM runtime
RUN useradd --create-home --uid 10001 quant && install --directory --owner quant /data
COPY --from=build /opt/rbergomi /opt/rbergomi
ENV LANG=C.UTF-8
USER 10001
WORKDIR /data
ENTRYPOINT ["/opt/rbergomi/entrypoint.sh"]
