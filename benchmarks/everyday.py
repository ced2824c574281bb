"""The times of everyday calls on the native back end, each with the accuracy that it reached."""

from functools import partial

import numpy as np

import gpu_rbergomi as rb
from benchmarks import calls, exotics, markdown, notes, timing


def jobs() -> dict[str, timing.Work]:
    """The README has the first nine."""
    known = calls.calls("native")
    note = rb.Autocallable(exotics.MONTHS, 1, 0.007, 0.7, coupon_barrier=0.85, memory=True)
    on_spx = _on_spx() if calls.SPX.exists() else {}
    prepare, expiries = partial(rb.prepare, calls.new_model(), backend="native"), calls.EXPIRIES
    smile = prepare(0.25, log_strike=[-0.1787, 0, 0.1041])
    wide = calls.between_deltas(expiries, 0.05, 25)
    surface = prepare(expiries, log_strike=wide, tol=5e-3, threads=1)
    found = {
        "A smile": "One smile under a new model",
        "The same from a plan": lambda: smile.price(calls.new_model()),
        "44 maturities by 25 strikes, to `tol=5e-3`": "44 maturities by 25 strikes, `tol=5e-3`",
        "The same from a plan, on one thread": lambda: surface.price(calls.new_model()),
        **on_spx,
        "`risk` of 200 three-year worst-of notes on 5 indices": partial(
            notes.desk_risk, backend="native"
        ),
        "A training set of 100 models by 88 options": "A training set",
        "2,000 models by 11 strikes": "2,000 models by 11 strikes",
        "A one-year monthly autocallable on a flat curve, to `tol=2e-4`": partial(
            rb.price_exotic, exotics.MODEL, note, exotics.MARKET, tol=2e-4, backend="native"
        ),
        "A smile with its Greeks": "The smile with Greeks",
        "A smile under a mixture of lognormals": "A smile under a new mixture",
        "A smile over an earnings day": "One smile over an earnings day",
        "A smile of 5,000 strikes": "One smile of 5,000 strikes",
        "The paper's Mixed, on 1,048,576 paths of 312 steps": "`mixed` on 312 steps",
        "131,072 whole paths of 312 steps": "Whole paths, in batches",
    }
    return {title: known.get(each, each) for title, each in found.items()}


def _on_spx() -> dict[str, timing.Work]:
    quotes = rb.read_quotes(calls.SPX)
    fit = partial(rb.calibrate, quotes, backend="native")
    months, market = np.arange(1, 37) / 12, rb.Market.from_quotes(quotes)
    note = rb.Autocallable(months, 1, 0.007, 0.7, coupon_barrier=0.85, memory=True)
    return {
        "A calibration to SPX": fit,
        "The same with a leverage": partial(fit, leverage=True),
        "A three-year monthly autocallable under that leveraged fit, to `tol=2e-4`": partial(
            rb.price_exotic, fit(leverage=True).model, note, market, tol=2e-4, backend="native"
        ),
    }


def accuracy(result: object) -> str:
    if isinstance(result, rb.Calibration):
        return (
            f"{len(result.quotes):,} quotes fitted to {100 * result.rmse:.2f} vol points, "
            f"{result.inside_spread:.0%} of them inside the spread"
        )
    if isinstance(result, rb.ExoticResult):
        return f"± {1e4 * exotics.error(result):.1f} basis points"
    if isinstance(result, rb.Risk):
        error = 1.96 * result.value_stderr + result.value_bias
        return f"± {1e4 * error / abs(result.value):.0f} basis points of the book's value"
    if isinstance(result, rb.Paths):
        return ""
    is_ok, bias = np.array(result.status == "ok"), np.array(result.implied_vol_bias)
    error = (1.96 * np.array(result.implied_vol_stderr) + np.nan_to_num(bias))[is_ok].max()
    line = f"± {100 * error:.2f} vol points"
    if np.isnan(bias).all():
        line += ", plus the grid's bias"
    if not is_ok.all():
        line += f". The status marks {(~is_ok).sum()} of {is_ok.size:,} as having missed that."
    return line


def main() -> None:
    print(markdown.head(["job", "time", "accuracy"]))
    for title, job in jobs().items():
        (taken,) = timing.seconds(1.5, job)
        rounded = float(f"{taken:.2g}")
        time = f"{rounded:g} s" if rounded >= 0.1 else f"{1e3 * rounded:g} ms"
        print(markdown.row([title, time, accuracy(job())]), flush=True)


if __name__ == "__main__":
    main()
