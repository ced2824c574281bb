"""Builds the native back end: one plain shared library for each instruction set.

The libraries use no Python API, so they need no Python headers and suit every Python version.
A failed build is no failed install: its reason is saved, and the product reports it.
"""

import re
import runpy
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext
from setuptools.errors import BaseError, CCompilerError

# None of these changes a result. Without errno and traps a square root or a choice can be
# vectorised, and without contraction the only fused multiply-adds are the written ones.
FLAGS = [
    "-std=c++17",
    "-O3",
    "-g0",
    "-fvisibility=hidden",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=off",
    "-pthread",
]

# rb_processor_level in library.cpp asks the processor for the same features.
AVX2 = ["-mavx2", "-mfma"]
AVX512 = ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mprefer-vector-width=512"]
INSTRUCTION_SETS = {"portable": [], "avx2": AVX2, "avx512": AVX2 + AVX512}


def libraries() -> list[Extension]:
    names = INSTRUCTION_SETS if sysconfig.get_platform().endswith("x86_64") else ["portable"]
    sources = runpy.run_path("cpu_fallback/sources.py")
    files = sources["source_files"](Path())
    return [
        Extension(
            f"cpu_fallback._{name}",
            sources=["cpu_fallback/native/library.cpp"],
            depends=[str(file) for file in files],
            include_dirs=["gpu_rbergomi/kernels"],
            define_macros=[("RB_SOURCES", str(sources["fingerprint"](files)))],
            extra_compile_args=FLAGS + INSTRUCTION_SETS[name],
            extra_link_args=["-pthread"],
            language="c++",
            optional=True,
        )
        for name in names
    ]


class BuildLibraries(build_ext):
    def get_ext_filename(self, fullname: str) -> str:
        return str(Path(*fullname.split("."))) + ".so"

    def run(self) -> None:
        # All the libraries come from one source file, and so share one object file's name.
        self.parallel, self.force = None, True
        package = Path("." if self.inplace else self.build_lib, "cpu_fallback")
        for folder in package, Path(self.build_lib, "cpu_fallback"):
            for stale in [*folder.glob("_*.so"), folder / "build_failure.txt"]:
                stale.unlink(missing_ok=True)
        self.failures: list[str] = []
        try:
            super().run()
        except (BaseError, CCompilerError) as error:
            self.failures.append(str(error))
        if self.failures:
            package.mkdir(parents=True, exist_ok=True)
            reason = re.sub(r"'\[('[^']*').*\]'", r"\1", self.failures[0])  # less the flags
            (package / "build_failure.txt").write_text(reason, encoding="utf-8")

    def build_extension(self, extension: Extension) -> None:
        try:
            super().build_extension(extension)
        except (BaseError, CCompilerError) as error:
            self.failures.append(str(error))
            raise


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", super().get_tag()[2]


if __name__ == "__main__":
    setup(
        ext_modules=libraries(),
        cmdclass={"build_ext": BuildLibraries, "bdist_wheel": AnyPythonWheel},
    )
