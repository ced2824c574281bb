import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.common.wording import in_a_shell
from tests.files.chains import made_up


@pytest.fixture
def chain():
    return made_up()


@pytest.fixture
def read(tmp_path):
    """Reads a frame from a file, with messages as the command gives them."""

    def read(frame, title="", to_csv=None, **hints):
        (tmp_path / "chain.csv").write_text(title + frame.to_csv(index=False, **(to_csv or {})))
        with in_a_shell():
            return rb.read_quotes(tmp_path / "chain.csv", **hints)

    return read
