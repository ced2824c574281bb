"""The images, built by the manual's commands from a Windows checkout, and run as their own user.

`make test-images` runs this file. Its name keeps it out of `make test`, as it needs root.
"""

import json
import re
import shlex
import shutil
import subprocess

import pytest
from distributed import Client, LocalCluster

from tests.images.buildah import Buildah
from tests.project.test_install import assert_native
from tests.support import ROOT, assert_identical, code_blocks, copy_project, smile, succeed

MANUAL = "".join(code_blocks(ROOT / "docs/docker.md", "sh"))
BUILDS = re.findall(r"^docker build (.*)$", MANUAL, re.MULTILINE)
IMAGES = dict(zip(["cuda13", "cuda12", "cpu"], BUILDS, strict=True))
ON_CUDA = pytest.mark.parametrize("image", ["cuda13", "cuda12"], indirect=True)
PRICE = "price", "book.csv", "--paths", 8192, "--steps", 8


@pytest.fixture(scope="module")
def buildah(tmp_path_factory):
    folder = tmp_path_factory.mktemp("buildah")
    yield Buildah(folder)
    shutil.rmtree(folder)  # of many gigabytes


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    """As Git for Windows makes it: with CRLF where that is allowed, and with no file modes."""
    folder = tmp_path_factory.mktemp("checkout")
    origin = copy_project(folder / "origin")
    for name in ".gitattributes", ".dockerignore":
        shutil.copy(ROOT / name, origin)
    git = "git", "-C", origin, "-c", "user.name=t", "-c", "user.email=t@t"
    for arguments in ["init"], ["add", "."], ["commit", "-m", "Start"]:
        succeed(*git, *arguments)
    succeed("git", "clone", "-c", "core.autocrlf=true", origin, folder / "windows")
    for script in folder.glob("windows/docker/*.sh"):
        script.chmod(0o644)
    return folder / "windows"


@pytest.fixture(scope="module")
def built(buildah, checkout):
    containers = {}

    def build(kind):
        if kind not in containers:
            extras = ["cluster", "plot", *[kind] * (kind != "cpu")]
            arguments = shlex.split(IMAGES[kind], comments=True)
            containers[kind] = buildah.build(checkout, arguments, extras)
        return containers[kind]

    return build


@pytest.fixture(params=IMAGES)
def image(request, built):
    return built(request.param)


@pytest.fixture
def volume(tmp_path):
    """Makes a folder that any user can write to."""

    def make(name):
        (folder := tmp_path / name).mkdir()
        folder.chmod(0o777)
        return folder

    return make


@pytest.fixture
def read_only(volume):
    """buildah has no --read-only. So each folder that the user could write to is covered."""
    empty = volume("empty")
    folders = "/tmp", "/var/tmp", "/run/lock", "/home/quant", "/cache"
    return [f"--volume={empty}:{folder}:ro" for folder in folders]


def test_it_checks_itself_and_then_runs_the_benchmarks(image):
    check, _, rest = image.run("--quick").stdout.partition("All checks passed")
    assert "cupy: not available" in check
    assert "| measure | native | numpy |" in rest
    assert list(json.loads(rest[rest.index("\n{") :])["results"]) == ["native", "numpy"]


def test_it_tries_a_card_by_the_stages_of_a_checkout(image, volume):
    data = volume("data")
    arguments = "card", "check", "tests", "--allow-cpu", "-o", "report"
    printed = image.run(*arguments, options=[f"--volume={data}:/data"]).stdout
    assert re.search(r"\| check \| ok \|.*\n\| tests \| skipped \|.*\n$", printed)
    assert list(json.loads((data / "report/card.json").read_text())["stages"]) == ["check", "tests"]


def test_it_is_not_root_and_every_package_is_pinned(image):
    assert image.run("python", "-c", "import os; print(os.getuid())").stdout == "10001\n"
    pinned = (ROOT / "docker/constraints.txt").read_text().splitlines()
    listed = image.run("python", "-m", "pip", "freeze").stdout.lower().replace("_", "-")
    loose = {line.split("=")[0].split()[0] for line in listed.splitlines() if line not in pinned}
    assert loose <= {"gpu-rbergomi", "cuda-toolkit"}


@pytest.mark.parametrize("user", [[], ["--user=1234"]], ids=["its own user", "another"])
def test_it_prices_a_mounted_book_and_plots_with_a_read_only_root(image, volume, read_only, user):
    data = volume("data")
    shutil.copy(ROOT / "examples/book.csv", data)
    options = [*read_only, *user, f"--volume={data}:/data"]
    assert_native(image.run(*PRICE, options=options))
    done = image.run(*PRICE, "-o", "priced.csv", "--plot", "smiles.png", options=options)
    assert (data / "smiles.png").read_bytes().startswith(b"\x89PNG")
    assert len((data / "priced.csv").read_text().splitlines()) == 23
    assert "matplotlib" not in done.stderr.lower()  # which complains if it has no cache


@pytest.mark.filterwarnings("ignore::distributed.versions.VersionMismatchWarning")
@pytest.mark.filterwarnings("ignore:On the workers")  # a CUDA image says that it has no card
def test_it_joins_a_cluster(image, read_only):
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        joining = "dask", "worker", cluster.scheduler_address, "--nthreads", 1, "--no-nanny"
        with subprocess.Popen(image.command(*joining, options=read_only)) as worker:
            try:
                client.wait_for_workers(1, timeout=120)
                found = smile(executor=client, paths=2**16)
            finally:
                client.retire_workers(list(client.nthreads()), close_workers=True)
                worker.terminate()
    assert_identical(found, smile(paths=2**16))


@pytest.mark.parametrize("version", [12, 13])
def test_it_asks_the_driver_for_no_more_than_its_major_version(built, version):
    settings = dict(each.split("=", 1) for each in built(f"cuda{version}").settings["Env"])
    assert settings["NVIDIA_REQUIRE_CUDA"] == f"cuda>={version}.0"
    assert "compute" in settings["NVIDIA_DRIVER_CAPABILITIES"]


@ON_CUDA
def test_it_finds_a_driver_where_googles_kubernetes_puts_it_and_says_if_there_is_none(
    image, volume
):
    code = "import gpu_rbergomi as rb; rb.price(rb.RoughBergomi(0.1, 1, 0, 0.04), 1, strike=1)"
    assert "there is no NVIDIA driver" in image.run("python", "-c", code).stderr
    driver = volume("driver")
    succeed("g++", "-shared", "-xc++", "/dev/null", "-nostdlib", "-o", driver / "libcuda.so.1")
    mount = f"--volume={driver}:/usr/local/nvidia/lib64"
    said = image.run("python", "-c", code, options=[mount]).stderr
    assert ("Running on the CPU" in said, "there is no NVIDIA driver" in said) == (True, False)


@ON_CUDA
def test_its_own_nvrtc_compiles_the_kernels_and_its_cufft_loads(image):
    code = """
import sys; sys.path.append("/opt/rbergomi")
from cupy.cuda import cufft; assert cufft.getVersion()
from benchmarks import gpu_budget, sass
paths = [gpu_budget.KERNELS["auto, 64 cells"]]
for file, names in ("paths.cu", paths), ("sums.cu", gpu_budget.SUMS["auto"]):
    print(sass.compile_kernels(file, list(names), 75).cubin[1:4].decode())
"""
    assert image.run("python", "-c", code).stdout == "ELF\nELF\n"


@ON_CUDA
@pytest.mark.parametrize("has_volume", [True, False])
def test_kernels_are_cached_in_a_volume_if_there_is_one(image, volume, read_only, has_volume):
    """With no card nothing is compiled, so this saves to CuPy's cache as a compilation would."""
    code = "from cupy.cuda import compiler; compiler._kernel_cache_backend.save('a.cubin', b'', '')"
    cache = volume("cache")
    mounts = [*read_only[:-1], f"--volume={cache}:/cache"] if has_volume else read_only
    image.run("python", "-c", code, options=mounts)
    assert len(list(cache.glob("cupy-10001/a.cubin"))) == has_volume
