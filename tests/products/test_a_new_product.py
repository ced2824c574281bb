"""A product's fields give its checks and its columns in a book."""

import shutil
import sys

from tests.support import ROOT, succeed

PRODUCT = """
@dataclass(frozen=True, repr=False)
class CappedForward(Exotic):
    ceiling: Annotated[float, ProductTerm("strike", "currency", headers="cap_level")]
    gearing: Ratio = 1.0

    def value(self, observed):
        last = observed.xp.minimum(observed.spots[:, -1], self.ceiling)
        return at_the_end(self.gearing * last, observed)


"""
PROGRAM = """
import pandas as pd, gpu_rbergomi as rb
rows = {"Cap Level": ["90%", 90, -1, None], "gearing %": [50, None, 50, 50]}
book = pd.DataFrame(rows).assign(product="capped forward", dates="6M")
still = rb.RoughBergomi(0.1, 0, 0, 1e-6)
found = rb.price_book(book, still, market=rb.Market(100), paths=1024, backend="numpy")
print(*found.price.round(3), *found.status, sep="\\n")
"""


def test_one_class_is_all_that_a_book_needs(tmp_path):
    for package in "gpu_rbergomi", "cpu_fallback":
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("*.so"))
    file = tmp_path / "gpu_rbergomi/products/exotics.py"
    file.write_text(file.read_text("utf-8").replace("PRODUCTS:", PRODUCT + "PRODUCTS:"), "utf-8")
    lines = succeed(sys.executable, "-c", PROGRAM, cwd=tmp_path).stdout.splitlines()
    assert lines[:6] == ["45.0", "90.0", "nan", "nan", "ok", "ok"]
    assert "ceiling is -1, but must be positive" in lines[6]
    assert "capped_forward, which needs a ceiling" in lines[7]
