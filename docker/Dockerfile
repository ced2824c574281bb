# The GPU image. It works with no GPU too.
#
#     docker build -f docker/Dockerfile -t gpu-rbergomi .                      # driver 580 or newer
#     docker build -f docker/Dockerfile -t gpu-rbergomi --build-arg CUDA=12 .  # driver 525 or newer
#
# The CUDA libraries come from wheels, and the container toolkit brings the driver. NVIDIA's own
# base image would add nothing, and would turn away drivers older than its minor version.
FROM python:3.12.15-slim-bookworm AS runtime

FROM runtime AS build
ARG CUDA=13
# Debian drops a package's version when it is superseded, so this is pinned by the base alone.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*
COPY . /source
RUN PIP_NO_CACHE_DIR=1 sh /source/docker/install.sh /opt/rbergomi "cuda${CUDA}"

FROM runtime
ARG CUDA=13
# Google's Kubernetes mounts the driver in a folder of its own, and does not tell the loader.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib64 \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    NVIDIA_REQUIRE_CUDA="cuda>=${CUDA}.0"
RUN useradd --create-home --uid 10001 quant \
    && install --directory --owner quant /data \
    && install --directory --mode 1777 /cache
COPY --from=build /opt/rbergomi /opt/rbergomi
USER 10001
WORKDIR /data
ENTRYPOINT ["/opt/rbergomi/entrypoint.sh"]
