"""Real installs into clean environments, run outside the checkout. They need a package index."""

import os
import re
import shutil
import sys
import zipfile
from pathlib import Path

import pytest

from tests.support import ROOT, copy_project, run, succeed

PRICE = "price", ROOT / "examples/book.csv", "--paths", 8192, "--steps", 8


@pytest.fixture(autouse=True)
def _keep_bytecode(monkeypatch):
    """pip makes none here, as it would spend most of its time on modules that nothing imports."""
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)


@pytest.fixture(scope="module")
def image(tmp_path_factory, quick_compiler):
    """What the Docker images hold, made by the script that they run, from the files they get."""
    folder = tmp_path_factory.mktemp("image")
    source = copy_project(folder / "source")
    kept = re.findall(r"^!(.+)$", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    for entry in source.iterdir():
        if entry.name not in kept:
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
    environment = os.environ | quick_compiler | {"PYTHON": sys.executable, "PIP_COMPILE": "0"}
    succeed(source / "docker/install.sh", folder / "prefix", env=environment, cwd=folder)
    shutil.rmtree(source)
    return folder / "prefix"


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    source = copy_project(tmp_path_factory.mktemp("build") / "source")
    succeed(sys.executable, "-m", "build", "--sdist", "--no-isolation", cwd=source)
    return next(source.glob("dist/*.tar.gz"))


@pytest.fixture
def install(image, tmp_path):
    """Installs into a new environment that borrows the image's dependencies, and runs it."""

    def install(what, **variables):
        succeed(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
        python = tmp_path / "venv/bin/python"
        (packages,) = tmp_path.glob("venv/lib/*/site-packages")
        pip = sys.executable, "-m", "pip", "--python", python
        succeed(*pip, "install", "--no-deps", "--no-cache-dir", what, env=os.environ | variables)
        (packages / "borrowed.pth").write_text(str(next(image.glob("venv/lib/*/site-packages"))))
        return lambda *arguments: run(tmp_path / "venv/bin/rbergomi", *arguments, cwd=tmp_path)

    return install


def assert_native(done):
    assert done.returncode == 0, done.stderr
    assert "on the native back end" in done.stderr
    assert len(done.stdout.splitlines()) == 23


@pytest.mark.slow
def test_from_an_sdist_and_its_wheel(sdist, install, quick_compiler, tmp_path):
    """These are the two steps by which pip installs an sdist."""
    pip = sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-cache-dir"
    succeed(*pip, "--wheel-dir", tmp_path, sdist, env=os.environ | quick_compiler)
    (wheel,) = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = archive.namelist()
    assert {name.split("/")[0].split("-")[0] for name in names} == {"gpu_rbergomi", "cpu_fallback"}
    kernels = {f"gpu_rbergomi/kernels/{path.name}" for path in ROOT.glob("gpu_rbergomi/kernels/*")}
    assert kernels <= set(names)
    assert_native(install(wheel)(*PRICE))


@pytest.mark.slow
def test_from_a_git_url(install, quick_compiler, tmp_path):
    git = "git", "-C", copy_project(tmp_path / "repo"), "-c", "user.name=t", "-c", "user.email=t@t"
    for arguments in ["init"], ["add", "."], ["commit", "-m", "Start"]:
        succeed(*git, *arguments)
    assert_native(install(f"git+file://{tmp_path / 'repo'}", **quick_compiler)(*PRICE))


@pytest.mark.slow
def test_with_no_compiler_and_no_zig_it_runs_on_numpy_and_says_why(sdist, install, tmp_path):
    """The index has what the build requires, but not ziglang."""
    succeed(sys.executable, "-m", "pip", "download", "--dest", tmp_path / "index", "setuptools>=77")
    offline = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(tmp_path / "index")}
    rbergomi = install(sdist, CXX="no-such-compiler", **offline)
    done = rbergomi(*PRICE)
    assert done.returncode == 0, done.stderr
    assert re.search(r"Running on NumPy.*no-such-compiler.*fetch ziglang.*Install", done.stderr)
    assert rbergomi(*PRICE, "--backend", "native").returncode == 2


@pytest.mark.slow
def test_python_in_a_checkout_uses_the_installed_library_while_it_is_current(image, tmp_path):
    command = image / "venv/bin/python", "-m", "gpu_rbergomi", *PRICE
    checkout = copy_project(tmp_path / "checkout")
    assert_native(run(*command, cwd=checkout))
    with (checkout / "gpu_rbergomi/kernels/paths.h").open("a") as header:
        header.write("// A change\n")
    assert "older than its sources" in run(*command, cwd=checkout).stderr


def test_the_dockerfiles_pass_hadolint_and_do_not_run_as_root():
    hadolint = shutil.which("hadolint", path=Path(sys.executable).parent)
    if not hadolint:
        pytest.skip("hadolint is not installed")
    for dockerfile in ROOT / "docker/Dockerfile", ROOT / "docker/Dockerfile.cpu":
        succeed(hadolint, dockerfile)
        assert "USER 10001" in dockerfile.read_text().rpartition("\nFROM ")[2]
