"""A call takes no more of the processor than it was given."""

import math
import os
import sys
import threading

import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.backends import blas, cgroups, threads
from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.schemes.forecast import States
from tests.support import MODEL, ROOT, exit_code, succeed

V2 = "30 23 0:26 {root} {top} rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = (
    "31 23 0:27 {root} {top}/cpuset rw - cgroup cgroup rw,cpuset\n"
    "32 23 0:28 {root} {top}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct"
)
IN_V1 = "5:cpuset:/elsewhere\n4:cpu,cpuacct:/docker/abc"


def v1(folder, quota):
    return {f"{folder}/cpu.cfs_quota_us": quota, f"{folder}/cpu.cfs_period_us": "100000"}


HOSTS = {
    "v2 in a container": ("0::/", V2, "/", {"cpu.max": "150000 100000"}, 1.5),
    "v2 with no limit": ("0::/", V2, "/", {"cpu.max": "max 100000"}, math.inf),
    "v2 nested": ("0::/pod/job", V2, "/", {"pod/job/cpu.max": "100000 100000"}, 1),
    "v2 under a tighter parent": (
        "0::/pod/job",
        V2,
        "/",
        {"pod/job/cpu.max": "800000 100000", "pod/cpu.max": "100000 50000"},
        2,
    ),
    "v2 beside a limited group": ("0::/pod", V2, "/", {"other/cpu.max": "1 1"}, math.inf),
    "v2 outside its namespace": ("0::/../pod", V2, "/", {"cpu.max": "300000 100000"}, 3),
    "v1 in a container": (IN_V1, V1, "/docker/abc", v1("cpu,cpuacct", "100000"), 1),
    "v1 on the host": (IN_V1, V1, "/", v1("cpu,cpuacct/docker/abc", "250000"), 2.5),
    "v1 under a limited parent": (
        IN_V1,
        V1,
        "/",
        v1("cpu,cpuacct/docker/abc", "-1") | v1("cpu,cpuacct/docker", "400000"),
        4,
    ),
    "v1 with no limit": (IN_V1, V1, "/", v1("cpu,cpuacct", "-1") | v1("cpuset", "1"), math.inf),
    "both versions": (f"{IN_V1}\n0::/", f"{V2}\n{V1}", "/", v1("cpu,cpuacct", "50000"), 0.5),
    "a garbled limit": ("0::/", V2, "/", {"cpu.max": "100000"}, math.inf),
}


@pytest.mark.skipif(sys.platform != "linux", reason="control groups are Linux's")
@pytest.mark.parametrize("host", HOSTS)
def test_the_quota_is_the_least_of_the_groups_that_the_process_is_in(host, tmp_path):
    groups, mounts, root, files, expected = HOSTS[host]
    top = tmp_path / "control groups"
    for name, text in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(f"{text}\n")
    mounts = mounts.format(root=root, top=str(top).replace(" ", r"\040"))
    (tmp_path / "mountinfo").write_text(f"23 1 8:1 / / rw - ext4 /dev/sda1 rw\n{mounts}\n")
    (tmp_path / "cgroup").write_text(f"{groups}\n")
    assert cgroups.cpu_quota(tmp_path) == expected


def test_a_system_with_no_control_groups_has_no_quota(tmp_path):
    assert cgroups.cpu_quota(tmp_path) == math.inf


@pytest.mark.parametrize(("quota", "cores"), [(0.1, 1), (1, 1), (2.5, 3), (99, 64), (math.inf, 64)])
def test_the_cores_are_the_quota_rounded_up(quota, cores, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(threads, "_quota", lambda: quota)
    assert threads.usable_cores() == cores


@pytest.fixture
def blas_threads():
    """Gives BLAS three threads, and returns a function that says how many it has now."""
    threadpoolctl = pytest.importorskip("threadpoolctl", reason="optional: in a bare checkout")
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas")
    if not libraries.info():
        pytest.skip("optional: the threads of this BLAS cannot be set")
    with libraries.limit(limits=3):
        yield lambda: {library["num_threads"] for library in libraries.info()}


EXAMPLES, FEW = ROOT / "examples", {"paths": 256, "threads": 1}
CALLS = {
    "price": lambda: rb.price(MODEL, 1, log_strike=0, **FEW),
    "jacobian": lambda: rb.jacobian(MODEL, 1, log_strike=0, **FEW),
    "atm_skew": lambda: rb.atm_skew(MODEL, 1, **FEW),
    "price_vix": lambda: rb.price_vix(MODEL, 0.1, strike=0.2, **FEW),
    "price_exotic": lambda: rb.price_exotic(MODEL, rb.Bermudan([0.5, 1], 1, "put"), **FEW),
    "price_book": lambda: rb.price_book(EXAMPLES / "book.csv", **FEW),
    "price_vix_book": lambda: rb.price_vix_book(EXAMPLES / "vix_book.csv", MODEL, **FEW),
    "risk": lambda: rb.risk(EXAMPLES / "book.csv", **FEW),
    "calibrate": lambda: rb.calibrate(EXAMPLES / "chain.csv", threads=1),
    "simulate": lambda: rb.simulate(MODEL, 1, steps=4, keep="expected_variance", **FEW),
    "the command": lambda: exit_code("price", EXAMPLES / "book.csv", "--threads", 1),
}


@pytest.mark.parametrize("call", CALLS)
def test_blas_has_one_thread_in_a_call_and_its_own_after_a_failure(call, blas_threads, monkeypatch):
    class InterruptedWork(Exception):
        pass

    def stop(*_):
        raise InterruptedWork(blas_threads())

    monkeypatch.setattr(Engine, "run", stop)
    monkeypatch.setattr(States, "forecasts", stop)
    with pytest.raises(InterruptedWork) as seen:
        CALLS[call]()
    assert (seen.value.args[0], blas_threads()) == ({1}, {3})


def test_two_calls_that_overlap_leave_blas_its_threads(blas_threads):
    has_begun, may_end = threading.Event(), threading.Event()

    @one_blas_thread
    def first_call():
        second.start()
        has_begun.wait()

    @one_blas_thread
    def second_call():
        has_begun.set()
        may_end.wait()

    second = threading.Thread(target=second_call)
    first_call()
    may_end.set()
    second.join()
    assert blas_threads() == {3}


def test_our_own_threads_set_the_limit_too(monkeypatch):
    """As they must for a BLAS that has a limit for each thread."""
    limited = set()

    class Library:
        num_threads = 4

        def set_num_threads(self, count):
            limited.add((threading.current_thread().name.partition("_")[0], count))

    monkeypatch.setattr(blas, "_libraries", lambda: [Library()])
    list(threads.in_order(lambda *_: None, range(4), threads=2))
    assert limited == {("rbergomi", 1), ("rbergomi", 4)}


def test_the_blas_that_scipy_loads_for_a_fit_is_bound_too(blas_threads):
    code = (
        "import gpu_rbergomi as rb, threadpoolctl\n"
        "def show(*_):\n"
        "    import scipy.optimize\n"
        "    print(*(library['num_threads'] for library in threadpoolctl.threadpool_info()))\n"
        "rb.price(rb.RoughBergomi(0.1, 1, 0, 0.04), 1, log_strike=0, progress=show)"
    )
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert set(succeed(sys.executable, "-c", code, env=environment).stdout.split()) == {"1"}
