"""What users stored with a release opens whole: model and market files, pickles and saved work."""

import json
import pickle
import shutil
import sys
from collections import Counter
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from cpu_fallback.native_backend import NativeBackend
from gpu_rbergomi import legacy
from gpu_rbergomi.calibration import saved_days
from gpu_rbergomi.engine.fingerprint import Signature, signature
from gpu_rbergomi.pricing import job as settings
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from tests.releases import RECORDED, cases, checkpoints, for_each, later_cases, live_cases, recorded
from tests.support import SIGMAS, assert_within, exit_code, succeed

KILLED_RUNS = {
    "0.1": cases.KILLED_RUNS,
    "0.2": later_cases.KILLED_RUNS,
    "0.3": live_cases.KILLED_RUNS,
}
FILES = {"0.1": cases.MODELS, "0.2": later_cases.FILES, "0.3": live_cases.FILES}


@for_each("name", FILES.get)
def test_a_model_or_a_market_opens_and_is_written_the_same(tmp_path, release, name):
    stored = FILES[release][name]
    assert type(stored).load(RECORDED[release] / f"{name}.json") == stored
    stored.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == recorded(release, name)


def unpickled(release):
    return pickle.loads((RECORDED[release] / "objects.pickle").read_bytes())


def assert_holds(new, old):
    """Fields may have been added."""
    if isinstance(old, dict):
        for name in old:
            assert_holds(new[name], old[name])
    elif isinstance(old, list) and any(isinstance(each, dict) for each in old):
        for pair in zip(new, old, strict=True):
            assert_holds(*pair)
    else:
        np.testing.assert_equal(new, old)


def test_pickles_hold_what_they_held(release):
    objects = unpickled(release)
    assert_holds(cases.contents(objects), recorded(release, "objects"))
    assert_holds(cases.contents(pickle.loads(pickle.dumps(objects))), recorded(release, "objects"))


def test_unpickled_objects_still_work(native, release):
    old = unpickled(release)
    assert {old["flat"], old["curved"]} == {cases.FLAT, cases.CURVED}
    assert old["status"] is rb.Status.TOL_NOT_MET
    assert old["function"](1).price == rb.price(cases.FLAT, 1, log_strike=0).price
    assert cases.smiles(old["curved"]).price.tolist() == cases.smiles(cases.CURVED).price.tolist()
    assert old["result"].to_frame().delta.tolist() == old["result"].delta.ravel().tolist()
    assert old["vix"].to_frame().strike.tolist() == [0.2, 0.25]
    assert len(old["calibration"].to_frame()) == len(old["calibration"].quotes)
    assert rb.calibrate(old["quotes"], paths=1024, steps=16, max_maturity=0.3).rmse < 0.02
    assert rb.plot_calibration(old["calibration"]).axes
    assert rb.plot_smiles(old["result"]).axes
    assert rb.plot_paths(old["paths"]).axes
    assert all(map(repr, old.values()))


@pytest.mark.parametrize("release", ["0.2", "0.3"])
def test_so_do_those_of_exotics_the_family_and_risk(native, tmp_path, release):
    old = unpickled(release)
    *products, payoff = old["products"]
    new = later_cases.MIXED, later_cases.PRODUCTS, later_cases.MARKET
    prices = [
        rb.price_exotic(*each, paths=1024).price.tolist()
        for each in ((old["family"][0], products, old["market"]), new)
    ]
    assert prices[0] == prices[1]
    assert payoff.dates == products[0].dates
    assert old["exotics"].to_frame().delta.tolist() == [old["exotics"].delta]
    assert old["skew"].to_frame()["skew"].tolist() == old["skew"].skew.tolist()
    assert rb.plot_risk(old["risk"]).axes
    assert rb.plot_history(old["history"]).axes
    old["calibration"].save_report(tmp_path / "report.json")
    assert_holds(json.loads((tmp_path / "report.json").read_text()), recorded(release, "report"))


def test_so_do_those_of_live_deals(native):
    old = unpickled("0.3")
    pairs = (old["live products"], old["live market"]), (live_cases.LIVE, live_cases.LIVE_MARKET)
    was, now = (rb.price_exotic(cases.FLAT, *pair, paths=1024).price.tolist() for pair in pairs)
    assert was == now
    assert rb.price(old["models"], 0.5, log_strike=0).price.shape == (2,)


def test_saved_days_are_recalled_and_then_tidied_away(native, tmp_path, monkeypatch, capsys):
    shutil.copytree(RECORDED["0.3"] / "killed/days", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    fit = mock.Mock(wraps=saved_days.calibrate)
    monkeypatch.setattr(saved_days, "calibrate", fit)
    exit_code(*live_cases.FIT_DAYS)
    assert (fit.call_count, "Resumed from" in capsys.readouterr().err) == (1, True)
    found, expected = pd.read_csv("out.csv"), pd.read_csv("uninterrupted.csv")
    pd.testing.assert_frame_equal(found[:2], expected[:2], check_exact=True)
    assert not (tmp_path / "out.csv.resume").exists()


def test_a_pickle_opens_in_a_program_that_has_imported_nothing(release):
    file = RECORDED[release] / "objects.pickle"
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['flat'].hurst)"
    assert succeed(sys.executable, "-c", code, file).stdout == "0.07\n"


@pytest.fixture
def resume(release, native, tmp_path, monkeypatch, capsys):
    """Runs a killed command again. Gives what it said, its output, what it should have written, and
    the samples that it simulated for each scenario of each batch."""
    simulated, real = Counter(), NativeBackend.path_functionals

    def watched(self, simulation, samples, poll):
        simulated[samples] += simulation.scenarios
        return real(self, simulation, samples, poll)

    def resume(name):
        shutil.copytree(RECORDED[release] / "killed" / name, tmp_path, dirs_exist_ok=True)
        command = cases.killed_command(KILLED_RUNS[release][name][1])
        code, said = exit_code(*command), capsys.readouterr().err
        assert code == 0, said
        assert "Resumed from" in said
        assert not (tmp_path / "out.csv.resume").exists()
        return said, pd.read_csv("out.csv"), pd.read_csv("uninterrupted.csv"), simulated

    monkeypatch.setattr(NativeBackend, "path_functionals", watched)
    monkeypatch.chdir(tmp_path)
    return resume


UNFINISHED = {"0.1": 1, "0.2": 1, "0.3": 17}
"""How many of the 257 maturities of two_parts still lacked their last block."""


def test_a_finished_chunk_is_kept_and_a_running_one_carries_on(resume, release):
    _, found, expected, simulated = resume("two_parts")
    left = UNFINISHED[release]
    assert simulated == {range(16_384, 24_576): left}
    pd.testing.assert_frame_equal(found[:-left], expected[:-left], check_exact=True)
    pd.testing.assert_frame_equal(found, expected, rtol=1e-5, atol=0)


@pytest.mark.parametrize("release", ["0.1"])
def test_a_run_in_continuous_time_keeps_what_had_finished_and_begins_the_rest_again(resume):
    """The release's scheme for that is gone. One of the two maturities had met the tolerance."""
    said, found, expected, _ = resume("to_a_tolerance")
    kept = found.steps == expected.steps
    assert f"as they were: {kept.sum()}. Unfinished ones begun again: {(~kept).sum()}." in said
    assert 0 < kept.sum() < len(kept)
    np.testing.assert_allclose(found.price[kept], expected.price[kept], rtol=1e-9)
    np.testing.assert_allclose(found.implied_vol, expected.implied_vol, atol=2 * 4e-4)


@pytest.mark.parametrize("release", ["0.2"])
@pytest.mark.parametrize(("name", "finished"), [("to_a_tolerance", [0]), ("exotics", [0, 2])])
def test_finished_rows_are_kept_and_the_rest_are_within_their_errors(resume, name, finished):
    _, found, expected, _ = resume(name)
    pd.testing.assert_frame_equal(found.loc[finished], expected.loc[finished], rtol=1e-12, atol=0)
    noise = np.hypot(found.price_stderr, expected.price_stderr)
    assert_within(found.price, expected.price, SIGMAS * noise)
    assert (found.status == "ok").all()


@pytest.mark.parametrize("release", ["0.2"])
def test_a_smile_that_was_priced_strike_by_strike_is_kept_with_its_wings(resume):
    _, found, expected, simulated = resume("many_strikes")
    assert not simulated
    pd.testing.assert_frame_equal(found, expected, rtol=1e-12, atol=0)


@pytest.fixture
def no_hedges(release, monkeypatch):
    """No release before 0.3 had them, so they alone would be simulated."""
    if release < "0.3":
        hedge_delta = "gpu_rbergomi.pricing.european.price.hedge_delta"
        monkeypatch.setattr(hedge_delta, lambda _, delta, __: delta)


def test_solved_strikes_and_greeks_are_kept(resume, no_hedges):
    _, found, expected, simulated = resume("deltas_and_greeks")
    assert not simulated
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-9, atol=0)


def test_finished_prices_outlive_a_change_of_method(resume, release, monkeypatch):
    monkeypatch.setattr(EuropeanPricer, "revision", 99)
    said, found, expected, simulated = resume("two_parts")
    left = UNFINISHED[release]
    assert f"kept as they were: {257 - left}. Unfinished ones begun again: {left}." in said
    assert sum(len(samples) * count for samples, count in simulated.items()) == 24_576 * left
    pd.testing.assert_frame_equal(found[:-left], expected[:-left], check_exact=True)


def test_strikes_and_greeks_outlive_a_change_of_method_and_of_first_grid(
    resume, no_hedges, monkeypatch
):
    monkeypatch.setattr(EuropeanPricer, "revision", 99)
    monkeypatch.setattr(settings, "FEWEST_STEPS", 128)
    _, found, expected, simulated = resume("deltas_and_greeks")
    assert not simulated
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("estimator", ["auto", *cases.PAPERS_FIVE])
def test_the_sums_of_every_estimator_on_a_grid_can_still_be_added_to(estimator):
    _, method, _ = settings.open_job(estimator=estimator, steps=8)
    released = Signature(1, legacy.CHECKSUMS[estimator])
    assert signature(EuropeanPricer(method)).matches(released)


@pytest.mark.parametrize("name", checkpoints.CALLS)
def test_a_checkpoint_of_release_0_3_is_carried_on_as_it_began(native, tmp_path, monkeypatch, name):
    shutil.copytree(checkpoints.FOLDER / name, tmp_path, dirs_exist_ok=True)
    for simulates in "path_functionals", "dated_paths", "increments":
        monkeypatch.setattr(NativeBackend, simulates, lambda *_: pytest.fail("it simulated again"))
    found = checkpoints.CALLS[name](checkpoint=tmp_path, backend="native")
    expected = np.load(tmp_path / "expected.npy")
    np.testing.assert_allclose(checkpoints.numbers(found), expected, rtol=1e-7)
