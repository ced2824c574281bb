"""A file is written whole or not at all, and stays the kind of file that it was."""

import os
import sys

import pytest

from gpu_rbergomi.common.storage import replacing, write_whole

ON_POSIX = pytest.mark.skipif(sys.platform == "win32", reason="optional: Windows has none")


@pytest.fixture
def path(tmp_path):
    (tmp_path / "out").write_text("earlier")
    return tmp_path / "out"


def test_an_interrupt_while_writing_leaves_the_earlier_file_and_no_draft(path):
    def interrupted():
        with replacing(path) as file:
            file.write(b"half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert (path.read_text(), list(path.parent.iterdir())) == ("earlier", [path])


@ON_POSIX
def test_a_link_is_written_through_and_a_private_file_stays_private(path):
    path.chmod(0o600)
    (link := path.with_name("link")).symlink_to(path)
    write_whole(link, b"new")
    assert (link.is_symlink(), path.read_text()) == (True, "new")
    assert path.stat().st_mode & 0o777 == 0o600


@ON_POSIX
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write_whole(pipe, b"new")
        assert (reader.read(), pipe.is_fifo()) == (b"new", True)


def test_an_error_names_the_users_file_and_not_the_draft(tmp_path):
    with pytest.raises(FileNotFoundError) as caught:
        write_whole(path := tmp_path / "nowhere/out", b"new")
    assert caught.value.filename == str(path)
