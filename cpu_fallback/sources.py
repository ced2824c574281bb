"""The files that the native library is built from. setup.py runs this file too."""

import hashlib
from pathlib import Path


def source_files(root: Path) -> list[Path]:
    """Empty in an installed wheel, which has no native/ folder."""
    native = sorted(p for p in root.glob("cpu_fallback/native/*") if p.suffix in (".h", ".cpp"))
    return native and native + sorted((root / "gpu_rbergomi" / "kernels").glob("*.h"))


def fingerprint(files: list[Path]) -> int:
    digest = hashlib.sha256(b"".join(file.read_bytes() for file in files))
    return int.from_bytes(digest.digest()[:4]) >> 1
