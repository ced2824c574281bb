#!/bin/sh
# With no arguments, or --quick: the check, then the benchmarks. With `benchmark`: those alone.
# `card` is tools/card.py, and `dask` and `python` run those programs. Anything else goes to the
# rbergomi command.
set -eu

prefix=$(cd "$(dirname "$0")" && pwd)

# Under --read-only only /dev/shm may be writable, and under --user there may be no home.
for folder in "${TMPDIR:-/tmp}" /dev/shm; do
  if [ -w "$folder" ]; then
    export TMPDIR="$folder"
    if [ ! -w "${HOME:-/nonexistent}" ]; then
      HOME="$folder/rbergomi-$(id -u)"
      mkdir -p "$HOME"
      export HOME
    fi
    break
  fi
done

# Compiled kernels outlive the container if a volume is mounted here.
if [ -z "${CUPY_CACHE_DIR:-}" ] && [ -w /cache ]; then
  CUPY_CACHE_DIR="/cache/cupy-$(id -u)"
  export CUPY_CACHE_DIR
fi

python="$prefix/venv/bin/python"
card="$prefix/tools/card.py"
case ${1:-} in
  "" | --quick)
    exec "$python" "$card" check benchmarks --allow-cpu --minutes 600 --plain --benchmarks-with "$@"
    ;;
  benchmark)
    shift
    PYTHONPATH="$prefix" exec "$python" -P -m benchmarks "$@"
    ;;
  card)
    shift
    exec "$python" "$card" "$@"
    ;;
  dask | python)
    export PATH="$prefix/venv/bin:$PATH"
    exec "$@"
    ;;
  *) exec "$prefix/venv/bin/rbergomi" "$@" ;;
esac
