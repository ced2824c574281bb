"""What the native library is built from, and what it is called. The build runs this file too."""

import hashlib
import sys
from pathlib import Path

FAILURE = "build_failure.txt"
"""Where an install that could not build the library leaves the reason."""


def library_name(instruction_set: str, on_windows: bool = sys.platform == "win32") -> str:
    return f"_{instruction_set}.{'dll' if on_windows else 'so'}"


def source_files(root: Path) -> list[Path]:
    """Empty in an installed wheel, which has no native/ folder."""
    native = [p for p in root.glob("cpu_fallback/native/*") if p.suffix in (".h", ".cpp")]
    shared = root.glob("gpu_rbergomi/kernels/*.h") if native else ()
    return sorted([*native, *shared], key=Path.as_posix)


def fingerprint(files: list[Path]) -> int:
    """The same for a checkout with Windows' line ends."""
    text = b"".join(file.read_bytes() for file in files).replace(b"\r\n", b"\n")
    return int.from_bytes(hashlib.sha256(text).digest()[:4]) >> 1
