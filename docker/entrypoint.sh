#!/bin/sh
# With no arguments, or --quick: the check, then the benchmarks. With `benchmark`: those alone.
# Anything else goes to the rbergomi command.
set -eu

prefix=$(cd "$(dirname "$0")" && pwd)

# Under --user or --read-only there may be no home to keep compiled kernels in.
if [ -z "${CUPY_CACHE_DIR:-}" ] && [ ! -w "${HOME:-/nonexistent}" ]; then
  export CUPY_CACHE_DIR="${TMPDIR:-/tmp}/cupy"
fi

case ${1:-} in
  "" | --quick)
    "$prefix/venv/bin/rbergomi" check
    echo
    ;;
  benchmark) shift ;;
  *) exec "$prefix/venv/bin/rbergomi" "$@" ;;
esac
export PYTHONPATH="$prefix"
exec "$prefix/venv/bin/python" -P -m benchmarks "$@"
