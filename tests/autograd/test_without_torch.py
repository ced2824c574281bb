import sys

import pytest

from gpu_rbergomi.autograd import implied_vol
from tests.support import MODEL


def test_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match="pip install torch"):
        implied_vol(MODEL, 1, strike=1)
