#!/bin/sh
# With no arguments, or --quick: the check, then the benchmarks. With `benchmark`: those alone.
# `dask` and `python` run those programs. Anything else goes to the rbergomi command.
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

case ${1:-} in
  "" | --quick)
    "$prefix/venv/bin/rbergomi" check
    echo
    ;;
  benchmark) shift ;;
  dask | python)
    export PATH="$prefix/venv/bin:$PATH"
    exec "$@"
    ;;
  *) exec "$prefix/venv/bin/rbergomi" "$@" ;;
esac
export PYTHONPATH="$prefix"
exec "$prefix/venv/bin/python" -P -m benchmarks "$@"
