"""CUDA's own errors, in the middle of a run."""

import gc

import numpy as np
import pytest

import gpu_rbergomi as rb
from emulator import api
from gpu_rbergomi.backends.workload import BLOCK_PATHS
from tests.support import MODEL, ROOT, assert_identical, exit_code, smile

RUN = {"steps": 5, "paths": 4 * BLOCK_PATHS, "convolution": "fft"}
OUT_OF_MEMORY, CUFFT_INTERNAL_ERROR, ILLEGAL_ADDRESS = 2, 5, 700


@pytest.fixture
def fail(gpu, machine, monkeypatch):
    """Makes a function of CUDA's give an error code, so many times. Returns the codes given."""
    from gpu_rbergomi.backends.cuda import launch

    def fail(name, code, times=10**6):
        signature, healthy = api.FUNCTIONS[name]
        given = []

        def faulty(*arguments):
            if len(given) == times:
                return healthy(*arguments)
            given.append(code)
            raise api.CudaError(code, "as the test asked")

        gc.collect()  # or what is left of another test could hold blocks that serve this one
        gpu.release_memory()
        if name == "cuModuleLoadData":  # CuPy keeps a module for as long as its source is the same
            source = launch.source
            monkeypatch.setattr(launch, "source", lambda file: f"{source(file)}// {code}\n")
            launch._kernels.cache_clear()
        monkeypatch.setitem(api.FUNCTIONS, name, (signature, faulty))
        return given

    return fail


@pytest.mark.filterwarnings("ignore:Using synchronous transfer")
@pytest.mark.parametrize(
    ("name", "times"),
    [
        ("cuModuleLoadData", 2),
        ("cufftMakePlan1d", 2),
        ("cuLaunchKernel", 1),
        ("cudaHostAlloc", 999),
    ],
)
@pytest.mark.slow
def test_out_of_memory_anywhere_is_survived(gpu, fail, name, times):
    expected = smile(backend=gpu, **RUN)
    given = fail(name, OUT_OF_MEMORY, times)
    assert_identical(smile(backend=gpu, **RUN), expected)
    assert given


def test_whole_paths_are_retried_in_smaller_tiles(gpu, fail):
    expected = rb.simulate(MODEL, 0.25, paths=64, steps=8, backend=gpu).on_host()
    given = fail("cuLaunchKernel", OUT_OF_MEMORY, 2)
    found = rb.simulate(MODEL, 0.25, paths=64, steps=8, backend=gpu).on_host()
    np.testing.assert_allclose(found.price, expected.price, rtol=1e-6)
    assert len(given) == 2


def test_out_of_memory_that_lasts_is_a_memory_error(gpu, fail):
    fail("cufftMakePlan1d", OUT_OF_MEMORY)
    with pytest.raises(MemoryError, match="CUFFT_ALLOC_FAILED"):
        smile(backend=gpu, **RUN)


@pytest.mark.parametrize(
    ("name", "code", "said"),
    [
        ("cuModuleLoadData", api.UNKNOWN, "CUDA_ERROR_UNKNOWN"),
        ("cufftMakePlan1d", CUFFT_INTERNAL_ERROR, "CUFFT_INTERNAL_ERROR"),
        ("cudaHostAlloc", api.UNKNOWN, "cudaErrorUnknown"),
        ("cudaMemGetInfo", ILLEGAL_ADDRESS, "cudaErrorIllegalAddress"),
        ("cudaEventSynchronize", ILLEGAL_ADDRESS, "cudaErrorIllegalAddress"),
    ],
)
def test_any_other_error_is_a_backend_error(gpu, fail, name, code, said):
    fail(name, code)
    with pytest.raises(rb.BackendError, match=f"The GPU failed.*{said}"):
        smile(backend=gpu, **RUN)


@pytest.mark.parametrize("name", ["cuLaunchKernel", "cudaMalloc"])
@pytest.mark.parametrize("product", [rb.price_vix, rb.simulate])
def test_every_product_says_so(gpu, fail, name, product):
    fail(name, ILLEGAL_ADDRESS)
    with pytest.raises(rb.BackendError, match="The GPU failed"):
        product(MODEL, 0.25, paths=64, backend=gpu)


def test_the_command_exits_with_2(gpu, fail, capfd):
    fail("cufftMakePlan1d", CUFFT_INTERNAL_ERROR)
    book = ROOT / "examples/book.csv"
    assert exit_code("price", book, "--backend", "cupy", "--convolution", "fft") == 2
    assert "error: The GPU failed" in capfd.readouterr().err
