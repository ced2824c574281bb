"""Build the source archive, and from it a wheel for each platform, with Zig's compiler.

python tools/build_wheels.py FOLDER [PLATFORM ...]
"""

import runpy
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
WHEELS = runpy.run_path(str(ROOT / "cpu_fallback/native/build.py"))["WHEELS"]


def build(source: Path, folder: Path, *options: str) -> None:
    command = sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, *options, source
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        sys.exit(done.stdout)
    print(done.stdout.splitlines()[-1], flush=True)


def main(folder: str, *platforms: str) -> None:
    """The archive has nothing of the checkout's earlier builds, and so neither has a wheel."""
    if unknown := set(platforms) - set(WHEELS):
        sys.exit(f"{', '.join(unknown)} is not among the platforms: {', '.join(WHEELS)}.")
    build(ROOT, Path(folder), "--sdist")
    newest = max(Path(folder).glob("*.tar.gz"), key=lambda path: path.stat().st_mtime)
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(newest) as archive:
        archive.extractall(scratch, filter="data")
        (source,) = Path(scratch).iterdir()
        for platform in platforms or WHEELS:
            build(source, Path(folder), "--wheel", f"-C--build-option=--plat-name={platform}")


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
