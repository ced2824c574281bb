#!/bin/sh
# Installs gpu-rbergomi, its benchmarks, examples and tools/card.py under PREFIX, at the pinned versions.
#
#     install.sh PREFIX [cuda12 | cuda13]
set -eu

prefix=${1:?usage: install.sh PREFIX [cuda12 | cuda13]}
extras="[cluster,plot${2:+,$2}]"
source=$(cd "$(dirname "$0")/.." && pwd)

case ${2:-} in
  "" | cuda12 | cuda13) ;;
  *) echo "install.sh: the extra is $2, but must be cuda12 or cuda13." >&2 && exit 2 ;;
esac

"${PYTHON:-python3}" -m venv "$prefix/venv"
"$prefix/venv/bin/pip" install --quiet --constraint "$source/docker/constraints.txt" "$source$extras"
cp -R "$source/benchmarks" "$source/examples" "$prefix/"
mkdir -p "$prefix/tools"
cp "$source/tools/card.py" "$prefix/tools/"
cp "$source/docker/entrypoint.sh" "$prefix/"
# A checkout may have lost its modes, as on Windows, or be closed to other users.
chmod -R a+rX "$prefix/benchmarks" "$prefix/examples" "$prefix/tools"
chmod 755 "$prefix/entrypoint.sh"

# An install succeeds without its compiled library, but an image must not.
"$prefix/venv/bin/rbergomi" check --backend native
