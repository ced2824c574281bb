"""Has setuptools build the native back end, by cpu_fallback/native/build.py."""

import runpy
from pathlib import Path

from setuptools import Distribution, setup
from setuptools.command.bdist_wheel import bdist_wheel
from setuptools.command.build_ext import build_ext

BUILD = runpy.run_path("cpu_fallback/native/build.py")


class WithLibraries(Distribution):
    def has_ext_modules(self) -> bool:
        return True


class BuildLibraries(build_ext):
    """`bdist_wheel --plat-name` asks for one of the wheels of `make wheels`."""

    def run(self) -> None:
        folder = Path("." if self.inplace else self.build_lib, "cpu_fallback")
        wheel = self.distribution.get_command_obj("bdist_wheel", create=False)
        if wheel and wheel.plat_name_supplied and wheel.plat_name in BUILD["WHEELS"]:
            BUILD["build_for_wheel"](folder, wheel.plat_name)
        else:
            BUILD["build_for_this_machine"](folder)


class AnyPythonWheel(bdist_wheel):
    def get_tag(self) -> tuple[str, str, str]:
        return "py3", "none", self.plat_name if self.plat_name_supplied else super().get_tag()[2]


setup(
    distclass=WithLibraries,
    cmdclass={"build_ext": BuildLibraries, "bdist_wheel": AnyPythonWheel},
)
