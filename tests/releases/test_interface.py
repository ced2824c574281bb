"""Names, arguments, defaults, fields, statuses, flags and exit codes. More may be added."""

import pickle
import sys
from importlib import import_module
from operator import attrgetter
from unittest import mock

import pytest

import gpu_rbergomi as rb
from cpu_fallback.native_backend import NativeBackend
from tests.releases import for_each_in, interface, recorded
from tests.releases.cases import FLAT
from tests.support import exit_code, rbergomi, succeed

TODAY = interface.describe()


def assert_takes_the_old_calls(new, old):
    """Every old call gave a required argument, so one may gain a default."""
    was_required = {name for name, _, default in old if default == "required"}
    new = [[n, kind, "required" if n in was_required else default] for n, kind, default in new]
    positional = [each for each in old if each[1].startswith("POSITIONAL")]
    assert new[: len(positional)] == positional
    assert [each for each in old if each not in new] == []
    required = [each for each in new if each[2] == "required" and not each[1].startswith("VAR")]
    assert [each for each in required if each not in old] == []


@for_each_in("modules")
def test_a_name_is_public_and_in_the_module_where_it_was(release, name):
    module = import_module(recorded(release, "modules")[name])
    assert name in TODAY["modules"]
    assert getattr(module, name.removeprefix("compat.")) is attrgetter(name)(rb)


@for_each_in("functions")
def test_a_function_keeps_its_arguments_and_defaults(release, name):
    assert_takes_the_old_calls(TODAY["functions"][name], recorded(release, "functions")[name])


@for_each_in("classes")
def test_a_class_keeps_its_bases_fields_and_methods(release, name):
    new, old = TODAY["classes"][name], recorded(release, "classes")[name]
    assert set(old["bases"]) <= set(new["bases"])
    assert set(old["members"]) <= set(new["members"])
    for method, parameters in old["methods"].items():
        assert_takes_the_old_calls(
            interface.parameters(attrgetter(f"{name}.{method}")(rb)), parameters
        )


def test_tuples_unpack_as_they_did():
    time, volterra, variance, price = paths = rb.simulate(FLAT, 1, paths=2, steps=3)
    assert [time, volterra, variance, price] == [
        paths.time,
        paths.volterra,
        paths.variance,
        paths.price,
    ]
    assert rb.Paths(time, volterra, variance, price).price is price
    vol, status = found = rb.implied_vol(0.05, maturity=1, log_strike=0)
    assert (vol, status) == (found.vol, found.status)


def test_statuses_keep_their_spelling(release):
    assert recorded(release, "statuses").items() <= TODAY["statuses"].items()


@for_each_in("flags", "command")
def test_a_command_keeps_its_flags_and_defaults(release, command):
    new, old = TODAY["flags"][command], recorded(release, "flags")[command]
    # Every old call gave a required flag, so one may become optional.
    kept = {f: ["required", *new[f][1:]] if old[f][0] == "required" else new[f] for f in old}
    assert kept == old
    assert [flag for flag in new.keys() - old.keys() if new[flag][0] == "required"] == []


@for_each_in("commands", "command")
@pytest.mark.slow
def test_a_command_keeps_its_exit_code_and_its_columns(folder, release, command):
    code, columns = recorded(release, "commands")[command]
    done = rbergomi(*command.split())
    assert done.returncode == code, done.stderr
    assert done.stdout.partition("\n")[0].split(",")[: len(columns)] == columns


def test_a_fit_that_has_not_settled_exits_with_1_and_is_saved(folder, monkeypatch):
    monkeypatch.setattr(rb.Calibration, "converged", mock.PropertyMock(return_value=False), False)
    assert exit_code("calibrate", "examples/chain.csv", "--paths", 512, "-o", "m.json") == 1
    assert rb.RoughBergomi.load("m.json").rho < 0


def test_ctrl_c_exits_with_130(folder, monkeypatch):
    monkeypatch.setattr(NativeBackend, "run", mock.Mock(side_effect=KeyboardInterrupt))
    assert exit_code("price", "examples/book.csv") == 130


def test_a_worker_tells_the_release_that_it_has_another_version():
    introduce = pickle.loads(b"cgpu_rbergomi.cluster.worker\nintroduce\n.")
    with pytest.raises(rb.BackendError, match="A worker has another version"):
        introduce({"backend": "auto", "devices": None, "threads": 1, "code": "its digest"})


@pytest.mark.parametrize(
    "line",
    [
        "from cpu_fallback.inputs import BatchSize, BlackTerm, Functionals, Sums",
        "from gpu_rbergomi.backends.types import BlackTerm, Simulation, Sums, Workload",
        "from cpu_fallback.numpy_backend import NumpyBackend",
        "from gpu_rbergomi.estimators import ESTIMATORS, Estimator, Sample, conditional_price",
        "from gpu_rbergomi.backends.protocol import Backend",
        "from gpu_rbergomi.quotes.reader import read_quotes",
    ],
)
@pytest.mark.slow
def test_an_old_import_may_be_a_programs_first_line(line):
    succeed(sys.executable, "-W", "error", "-c", line)
