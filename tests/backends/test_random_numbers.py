import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from gpu_rbergomi.backends.philox import philox
from gpu_rbergomi.common.arrays import to_host
from gpu_rbergomi.pricing.selfcheck import PHILOX_ANSWERS
from tests.support import SIGMAS

WORDS = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize(("counter", "key", "words"), PHILOX_ANSWERS)
def test_philox_gives_its_published_answers(backend, counter, key, words):
    assert backend.philox(counter, key) == words


def test_philox_gives_the_words_of_numpy(backend):
    @settings(max_examples=50)
    @given(st.tuples(WORDS, WORDS, WORDS, WORDS), st.integers(0, 2**64 - 1))
    def check(counter, key):
        assert backend.philox(counter, key) == [word[0] for word in philox(counter, key)]

    check()


@pytest.mark.parametrize(("dtype", "rounding"), [("float32", 1e-6), ("float64", 1e-14)])
@pytest.mark.parametrize("first", [0, 2**32 - 50])
def test_normals_are_box_muller_of_the_words(backend, dtype, rounding, first):
    seed, samples = 2**63 + 5, range(first, first + 101)
    sample = np.array(samples)[:, None]
    words = philox((sample % 2**32, 7, np.arange(4), sample >> 32), seed)
    radius_words, angle_words = (np.stack(words[i::2], -1).reshape(101, 8) for i in (0, 1))
    radius = np.sqrt(-2 * np.log((radius_words // 2 + 0.5) / 2**31))
    expected = radius * np.exp(2j * np.pi * angle_words / 2**32)
    first, second = to_host(backend.normals(seed, 7, samples, 7, dtype))
    # The square root magnifies the logarithm's rounding where the radius is small.
    allowed = 2 * rounding * (radius + 1 / radius)
    assert (np.abs(first + 1j * second - expected[:, :7]) < allowed[:, :7]).all()


def test_normals_are_normal_and_independent(backend):
    drawn = to_host(backend.normals(1, 0, range(20_000), 5, "float32")).astype(float)
    columns = drawn.transpose(0, 2, 1).reshape(10, -1)
    assert stats.kstest(columns.ravel(), "norm").pvalue > 1e-4
    assert np.abs(np.corrcoef(columns) - np.eye(10)).max() < SIGMAS / np.sqrt(20_000)
