"""The emulator computes what CUDA defines, and catches what it claims to."""

import numpy as np
import pytest

from emulator.ptx.translate import translate


@pytest.fixture
def cupy(machine):
    import cupy

    with cupy.cuda.using_allocator(None):
        yield cupy


def launch(cupy, body, threads=64):
    """Runs `body` with `i` the thread, on `x` = 0, 1, ..., 63."""
    code = f'extern "C" __global__ void k(int* x) {{ const int i = threadIdx.x; {body} }}'
    x = cupy.arange(64, dtype=np.int32)
    cupy.RawKernel(code, "k")((1,), (threads,), (x,))
    return x.get().tolist()


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("__shared__ int s[64]; s[i] = x[i]; __syncthreads(); x[i] = s[63 - i];", lambda i: 63 - i),
        ("x[i] = __shfl_xor_sync(~0u, x[i], 5);", lambda i: i ^ 5),
        ("x[i] = __popc(__ballot_sync(~0u, x[i] < 40));", lambda i: 32 if i < 32 else 8),
        ("atomicAdd(x, i);", lambda i: i or 2016),
        ("x[i] = (x[i] - 30) / (i % 3 + 1);", lambda i: int((i - 30) / (i % 3 + 1))),
        ("x[i] = __fdiv_ru(x[i], 3.0f) > __fdiv_rd(x[i], 3.0f);", lambda i: i % 3 > 0),
    ],
)
def test_it_computes(cupy, body, expected):
    assert launch(cupy, body) == [expected(i) for i in range(64)]


@pytest.mark.parametrize(
    ("name", "exact", "most"),
    [("ex2", np.exp2, 2**-22), ("sqrt", np.sqrt, 2**-23), ("sin", np.sin, 2**-20.5)],
)
def test_it_can_err_as_much_as_a_card_may(cupy, machine, name, exact, most):
    body = f'asm("{name}.approx.ftz.f32 %0, %1;" : "=f"(y) : "f"(x))'
    kernel = cupy.ElementwiseKernel("float32 x", "float32 y", body)
    x = np.linspace(1, 2, 999, dtype="f")
    for inexact, bound in (False, 2**-24), (True, most):
        with machine.using(inexact=inexact):
            errors = kernel(cupy.asarray(x)).get() - (right := exact(x.astype(float)))
        errors /= 1 if name == "sin" else right
        assert all(0.4 * bound < each <= 1.001 * bound for each in (errors.max(), -errors.min()))


def test_cupys_own_kernels_agree_with_numpy(cupy, gpu):
    x = np.random.default_rng(0).standard_normal((3, 1000))
    for name in "exp", "sin", "tanh", "abs":
        np.testing.assert_allclose(getattr(cupy, name)(cupy.asarray(x)).get(), getattr(np, name)(x))
    with gpu.at_home():  # without CUB, whose kernels come compiled and would silently not run
        np.testing.assert_allclose(cupy.asarray(x).sum(axis=1).get(), x.sum(axis=1))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("x[i + 1] = 0;", "global access out of bounds"),
        ("*(long long*)(x + 1) = i;", "misaligned"),
        ("__shared__ int s[64]; s[i] = x[i]; x[i] = s[63 - i];", "shared-memory race"),
        (
            "__shared__ int s[64]; s[x[i] + 1] = i; __syncthreads(); x[i] = s[i];",
            "shared access out",
        ),
        ("if (i == 0) __syncwarp(); else __syncthreads();", "deadlock"),
    ],
)
def test_it_catches(cupy, body, message):
    with pytest.raises(cupy.cuda.driver.CUDADriverError, match=message):
        launch(cupy, body)


def test_it_refuses_a_bad_launch(cupy):
    with pytest.raises(cupy.cuda.driver.CUDADriverError, match="bad launch configuration"):
        launch(cupy, "x[i % 64] = 0;", threads=2048)


def test_it_catches_memory_of_another_device(cupy):
    kernel = cupy.RawKernel('extern "C" __global__ void k(int* x) { *x = 1; }', "k")
    x = cupy.zeros(1, np.int32)
    with cupy.cuda.Device(1), pytest.raises(cupy.cuda.driver.CUDADriverError, match="another"):
        kernel((1,), (1,), (np.uint64(x.data.ptr),))


def test_reversing_the_threads_shows_a_dependence_on_their_order(cupy, machine):
    with machine.using(reverse=True):
        backward = launch(cupy, "x[0] = i;")
    assert (launch(cupy, "x[0] = i;")[0], backward[0]) == (63, 0)


def test_fresh_memory_is_not_zero(cupy):
    assert np.isnan(cupy.empty(5).get()).all()


def test_an_unknown_instruction_is_not_skipped():
    with pytest.raises(NotImplementedError, match="frobnicate"):
        translate(".entry k() { .reg .b32 %r<2>; frobnicate.b32 %r0, %r1; ret; }")
