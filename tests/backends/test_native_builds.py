"""Each instruction set that this machine has, and the compilers and processors that it has not."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from cpu_fallback import library
from cpu_fallback.native_backend import NativeBackend
from gpu_rbergomi.pricing.selfcheck import examine
from tests.support import BUILD, ESTIMATORS, ROOT, assert_identical, smile, succeed


def compile_with(compiler, source, out, *flags):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    includes = [f"-I{ROOT / folder}" for folder in ("gpu_rbergomi/kernels", "cpu_fallback/native")]
    strict = "-Wall", "-Wextra", "-Werror", "-Wno-pass-failed" if "clang" in compiler else "-Wall"
    succeed(
        compiler, *BUILD["FLAGS"], *strict, *includes, "-DRB_SOURCES=0", *flags, source, "-o", out
    )


def test_every_instruction_set_passes_the_check(native):
    for name in library.instruction_sets():
        assert [f for f in examine(NativeBackend(name)) if not f.passed] == [], name


def test_the_fastest_build_that_the_processor_lists_is_chosen(native):
    if sys.platform != "linux":
        pytest.skip("only Linux lists the processor's features")
    flags = set(Path("/proc/cpuinfo").read_text().split())
    expected = (
        "avx512" if {"avx512f", "avx512bw"} <= flags else "avx2" if "avx2" in flags else "portable"
    )
    assert native.instruction_set == expected


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_the_builds_with_fused_multiply_add_give_the_same_bits(native, estimator, dtype):
    options = {"estimator": estimator, "dtype": dtype, "paths": 1002}
    for name in library.instruction_sets():
        found, expected = (smile(backend=each, **options) for each in (NativeBackend(name), native))
        if name == "portable":
            assert np.abs(found.implied_vol - expected.implied_vol).max() < 2e-5
        else:
            assert_identical(found, expected)


def test_no_flag_gives_up_precision_or_portability():
    flags = BUILD["FLAGS"] + [
        flag for flags in BUILD["INSTRUCTION_SETS"].values() for flag in flags
    ]
    assert not [flag for flag in flags if "fast" in flag or "native" in flag or "unsafe" in flag]


@pytest.mark.slow
def test_clang_builds_a_library_that_passes_the_check(native, tmp_path, monkeypatch):
    for name in {"portable", native.instruction_set}:
        flags = "-shared", "-fPIC", *BUILD["INSTRUCTION_SETS"][name]
        compile_with(
            "clang++", ROOT / "cpu_fallback/native/library.cpp", tmp_path / f"_{name}.so", *flags
        )
    monkeypatch.setattr(library, "_FOLDER", tmp_path)
    for cached in "_open", "instruction_sets":
        monkeypatch.setattr(library, cached, getattr(library, cached).__wrapped__)
    for name in library.instruction_sets():
        assert [f for f in examine(NativeBackend(name)) if not f.passed] == [], name


@pytest.mark.slow
def test_the_portable_build_gives_the_same_paths_on_arm(tmp_path):
    if not shutil.which("qemu-aarch64"):
        pytest.skip("qemu-aarch64 is not installed")
    source = ROOT / "tests/backends/portable_paths.cpp"
    compile_with("aarch64-linux-gnu-g++", source, tmp_path / "arm", "-static")
    compile_with("g++", source, tmp_path / "here", "-O0")
    on_arm, here = succeed("qemu-aarch64", tmp_path / "arm"), succeed(tmp_path / "here")
    numbers = [np.array(done.stdout.split(), float) for done in (on_arm, here)]
    assert len(numbers[0]) > 1000
    np.testing.assert_allclose(*numbers, rtol=1e-5, atol=1e-6)


def test_a_library_older_than_its_sources_is_refused(native, monkeypatch):
    monkeypatch.setattr(library, "fingerprint", lambda files: -1)
    with pytest.raises(library.LibraryError, match="older than its sources"):
        library._open.__wrapped__("portable")
