"""A file of many days, and a fit's saved report."""

import json
import warnings
from datetime import date
from functools import wraps
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.calibration import history, saved_days
from gpu_rbergomi.files.chains import reader
from tests.support import ROOT, assert_within, exit_code, rbergomi

pytestmark = pytest.mark.usefixtures("native")
RHOS = {"2027-01-04": -0.8, "2027-01-05": -0.5, "2027-01-07": -0.65}


@pytest.fixture(scope="module")
def days():
    """The sixth has no usable quote."""
    frames = []
    for day, rho in RHOS.items():
        model = rb.RoughBergomi(0.15, 1.5, rho, 0.04)
        smiles = rb.price(model, [[0.1], [0.5]], delta=np.linspace(0.1, 0.9, 7), tol=3e-4)
        frames.append(smiles.to_frame()[["maturity", "log_strike", "implied_vol"]].assign(date=day))
    return pd.concat([*frames[::-1], frames[0].assign(date="2027-01-06", implied_vol=0)])


def test_each_day_is_fitted_from_the_last(days, monkeypatch):
    starts = []

    @wraps(rb.calibrate)
    def calibrate(quotes, **options):
        starts.append(options.get("initial"))
        return rb.calibrate(quotes, **options)

    monkeypatch.setattr(history, "calibrate", calibrate)
    found = rb.calibrate_days(days, hurst=0.15)
    assert starts == [None, *list(found.fits.values())[:2]]
    table = found.to_frame()
    assert table.date.dt.day.tolist() == [4, 5, 6, 7]
    assert_within(table.rho.dropna(), list(RHOS.values()), 0.03)
    assert "no usable quote" in table.status[2]
    assert list(found.failures) == [date(2027, 1, 6)]
    assert rb.plot_history(found)._repr_png_().startswith(b"\x89PNG")


def test_the_command_writes_one_table_and_a_plot(days, tmp_path):
    days.to_csv(tmp_path / "days.csv", index=False)
    flags = "calibrate", "days.csv", "--hurst", 0.15
    done = rbergomi(*flags, "-o", "fits.csv", "--plot", "fits.png", cwd=tmp_path)
    assert (done.returncode, "2027-01-06 has no fit" in done.stderr) == (1, True)
    assert_within(pd.read_csv(tmp_path / "fits.csv").rho.dropna(), list(RHOS.values()), 0.03)
    assert (tmp_path / "fits.png").exists()
    done = rbergomi(*flags, "-o", "model.json", cwd=tmp_path)
    assert (done.returncode, "Choose it with --date" in done.stderr) == (2, True)


def test_a_report_is_saved_as_plain_json(tmp_path):
    fit = rb.calibrate(ROOT / "examples/chain.csv", paths=2048)
    fit.save_report(tmp_path / "report.json")
    report = json.loads((tmp_path / "report.json").read_text(), parse_constant=pytest.fail)
    assert (report["date"], report["rmse"]) == ("2027-01-15", fit.rmse)
    assert (report["model"]["eta"], report["stderr"]) == (fit.model.eta, fit.stderr)
    pd.testing.assert_frame_equal(pd.DataFrame(report["by_quote"]), fit.to_frame())
    assert "quote_stderr" in fit._repr_html_()


def test_many_days_carry_on_after_a_kill(days, tmp_path, monkeypatch):
    days.to_csv(quotes := tmp_path / "days.csv", index=False)
    command, fitted = ("calibrate", quotes, "--hurst", 0.15, "--paths", 2048, "-o"), []

    def calibrate(quotes, **options):
        fitted.append(quotes.date.day)
        if len(fitted) == 6:
            raise KeyboardInterrupt
        return rb.calibrate(quotes, **options)

    monkeypatch.setattr(saved_days, "calibrate", calibrate)
    whole, stopped = tmp_path / "whole.csv", tmp_path / "stopped.csv"
    assert [exit_code(*command, path) for path in (whole, stopped)] == [1, 130]
    assert exit_code(*command, stopped, "--plot", tmp_path / "days.png") == 1
    assert fitted == [4, 5, 7, 4, 5, 7, 7]
    assert stopped.read_bytes() == whole.read_bytes()
    assert not list(tmp_path.glob("*.resume"))


def test_many_days_are_recalled_from_a_checkpoint(days, native, tmp_path, monkeypatch):
    given = {"xi": rb.ForwardVariance([0.2, 1], [0.04, 0.04]), "paths": np.int64(2048)}

    def fits():
        with warnings.catch_warnings(action="ignore"):
            return rb.calibrate_days(days, backend=native, checkpoint=tmp_path, **given).to_frame()

    first = fits()
    monkeypatch.setattr(saved_days, "calibrate", None)
    pd.testing.assert_frame_equal(fits(), first)


def test_a_file_that_cannot_be_fitted_is_refused_before_its_days_are_tried():
    frame = pd.DataFrame(
        {"date": pd.bdate_range("2010-01-04", periods=3000), "strike": 90, "iv": 0.2}
    )
    with (
        mock.patch.object(reader, "quotes_of", side_effect=reader.quotes_of) as read,
        pytest.raises(rb.InputError, match=r"No day can be fitted.* has no expiry"),
    ):
        rb.calibrate_days(frame)
    assert read.call_count < 20


def test_a_run_leaves_the_saved_days_of_another_alone(days, tmp_path, monkeypatch, capsys):
    days.to_csv(quotes := tmp_path / "days.csv", index=False)
    command = "calibrate", quotes, "--paths", 1024, "-o", tmp_path / "fits.csv", "--hurst"
    with monkeypatch.context() as patch:
        patch.setattr(
            "gpu_rbergomi.cli.outputs.write_table", mock.Mock(side_effect=KeyboardInterrupt)
        )
        assert exit_code(*command, 0.15) == 130
    exit_code(*command, 0.2)
    assert "holds work for another book or other settings" in capsys.readouterr().err
    fit = mock.Mock(wraps=saved_days.calibrate)
    monkeypatch.setattr(saved_days, "calibrate", fit)
    exit_code(*command, 0.15)
    assert (fit.call_count, (tmp_path / "fits.csv.resume").exists()) == (0, False)


@pytest.mark.filterwarnings("ignore::gpu_rbergomi.AssumptionWarning")
def test_days_that_another_method_fitted_are_kept_and_said_to_be(
    days, tmp_path, monkeypatch, caplog
):
    def fit():
        caplog.clear()
        return rb.calibrate_days(days, paths=1024, checkpoint=tmp_path).to_frame()

    caplog.set_level("INFO")
    first, _ = fit(), fit()
    assert "simulates differently" not in caplog.text
    monkeypatch.setattr(saved_days.EuropeanPricer, "revision", 99)
    pd.testing.assert_frame_equal(fit(), first)
    assert caplog.text.count("simulates differently") == 1
