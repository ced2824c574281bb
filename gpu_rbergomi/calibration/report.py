"""What a calibration returns."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.calibration.families import ROUGH_BERGOMI
from gpu_rbergomi.calibration.swaps import Swaps
from gpu_rbergomi.calibration.vix import VixFit
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.results import Tabular, data_frame
from gpu_rbergomi.common.storage import document, write_whole
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.files.provenance import Provenance
from gpu_rbergomi.models import files
from gpu_rbergomi.models.misfit import Misfit
from gpu_rbergomi.models.volterra import Model, leverage_of
from gpu_rbergomi.pricing.european.price import PriceResult

_FORMAT, _VERSION = "gpu-rbergomi report", 1


@dataclass(frozen=True, kw_only=True, eq=False)
class Calibration(Tabular):
    """A fitted model, and how well it fits on random numbers that the fit never saw."""

    model: Model
    stderr: Mapping[str, float]
    """The Monte Carlo standard error of each parameter that was free."""
    quote_stderr: Mapping[str, float] | None = None
    """The standard error of each that comes from the quotes: their spreads, and their scatter about
    the fit. It is usually the larger. A fit that release 0.1 made has None."""
    quotes: Quotes
    """Those that were fitted. Its `notes` and `dropped` say how they were read and chosen."""
    repriced: PriceResult
    """The model at those quotes, from a fresh seed."""
    before: Floats | None = None
    """With a leverage: the plain model's vols at those quotes."""
    outside: Mapping[str, list[float]] | None = None
    """As `by_expiry` has them: the chain's other expiries, which set no parameter."""
    variance_swaps: Swaps
    """The market's, from every usable quote."""
    family: str = ROUGH_BERGOMI
    vix: VixFit | None = None
    """If the VIX was fitted too."""
    converged: bool
    warnings: Sequence[str]
    seconds: float
    provenance: Provenance | None = None
    """What made it: the version, the options, and each input's name and hash."""

    @property
    def errors(self) -> Floats:
        """Model less mid, in vol. Where the model has no vol, that counts as a vol of 0."""
        return np.nan_to_num(self.repriced.implied_vol) - self.quotes.mid

    @property
    def rmse(self) -> float:
        """In vol: 0.01 is one vol point."""
        return rmse(self.quotes, self.repriced.implied_vol)

    @property
    def misfit(self) -> Misfit:
        """The RMSE at every expiry of the chain."""
        return Misfit.of(self.by_expiry(every=True), self.rmse)

    @property
    def vix_rmse(self) -> float:
        """Of the VIX's vols, at equal moneyness. NaN if they were not fitted."""
        return self.vix.rmse if self.vix else np.nan

    @property
    def future_rmse(self) -> float:
        """Of the VIX's futures, likewise: 0.01 is one point of the VIX."""
        return self.vix.future_rmse if self.vix else np.nan

    @property
    def inside_spread(self) -> float:
        """The share of model vols between bid and ask. NaN if the quotes have no spreads."""
        return _inside_spread(self.quotes, self.repriced.implied_vol)

    @property
    def rmse_before(self) -> float:
        """Of the plain model on the same quotes, if there is a leverage. Otherwise NaN."""
        return np.nan if self.before is None else rmse(self.quotes, self.before)

    @property
    def inside_spread_before(self) -> float:
        """Likewise."""
        return np.nan if self.before is None else _inside_spread(self.quotes, self.before)

    def by_expiry(self, every: bool = False) -> dict[str, list[float]]:
        """Columns with a row for each expiry that was fitted, fit for `pandas.DataFrame`. `every`
        adds the chain's others, and a column that tells them apart."""
        table = by_expiry(self.quotes, self.repriced.implied_vol)
        if self.before is not None:
            before = by_expiry(self.quotes, self.before)
            table |= {f"{name}_before": before[name] for name in ("rmse", "inside_spread")}
        if not every:
            return table
        others = dict(self.outside or {"maturity": []})
        order = np.argsort(table["maturity"] + others["maturity"])
        blank = [np.nan] * len(others["maturity"])
        table["is_fitted"], others["is_fitted"] = [True] * len(table["rmse"]), [False] * len(blank)
        return {
            n: np.array(column + others.get(n, blank), object)[order].tolist()
            for n, column in table.items()
        }

    def columns(self) -> dict[str, NDArray[Any]]:
        """One row for each quote that was fitted."""
        columns = self.quotes.columns()
        del columns["discount"]
        columns["model_vol"] = self.repriced.implied_vol
        if self.before is not None and (leverage := leverage_of(self.model)):
            columns["model_vol_before"] = self.before
            columns["leverage"] = leverage(self.quotes.maturity, self.quotes.log_strike)
        return columns

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write all of this as JSON: the model, its errors, how the quotes were read, and the fit
        by expiry and by quote."""
        write_whole(path, report_file(self))

    def _repr_html_(self) -> str:
        values = self.model.parameters()
        errors = {"stderr": self.stderr, "quote_stderr": self.quote_stderr or {}}
        tables = [data_frame({"value": values, **errors}), data_frame(self.by_expiry(every=True))]
        tables += [data_frame(self.vix.by_expiry())] if self.vix else []
        return "".join(table.to_html(na_rep="", max_rows=60) for table in tables)

    def __repr__(self) -> str:
        fitted = ", ".join(f"{name}={value:.4f}" for name, value in self.model.parameters().items())
        quality = f"RMSE {100 * self.rmse:.2f} vol points on {len(self.quotes):,} quotes"
        if self.before is not None:
            quality += f", from {100 * self.rmse_before:.2f} with no leverage"
        if self.vix:
            quality += f", {100 * self.vix_rmse:.1f} on the VIX's"
            quality += f", and {100 * self.future_rmse:.2f} on its futures"
        return f"<Calibration: {fitted}, {quality}>"


def by_expiry(quotes: Quotes, vols: Floats) -> dict[str, list[float]]:
    places = [where for _, where in quotes.expiries()]
    return {
        "maturity": [float(quotes.maturity[where.start]) for where in places],
        "forward": [float(quotes.forward[where.start]) for where in places],
        "quotes": [int(where.stop - where.start) for where in places],
        "rmse": [rmse(quotes, vols, where) for where in places],
        "inside_spread": [_inside_spread(quotes, vols, where) for where in places],
    }


def rmse(quotes: Quotes, vols: Floats, where: slice = np.s_[:]) -> float:
    gaps = np.fmax(vols[where], 0) - quotes.mid[where]
    return float(np.sqrt(np.mean(gaps**2)))


def _inside_spread(quotes: Quotes, vols: Floats, where: slice = np.s_[:]) -> float:
    bid, ask, vol = quotes.bid[where], quotes.ask[where], vols[where]
    return np.nan if np.isnan(bid).all() else float(np.mean((bid <= vol) & (vol <= ask)))


def report_file(fit: Calibration) -> bytes:
    quotes = fit.quotes
    content: dict[str, Any] = {
        "date": quotes.date and quotes.date.isoformat(),
        "family": fit.family,
        "model": files.content(fit.model),
        **{n: getattr(fit, n) for n in ("stderr", "quote_stderr", "rmse", "inside_spread")},
        "converged": fit.converged,
        "warnings": [*quotes.warnings, *fit.warnings],
        "notes": quotes.notes,
        "dropped": quotes.dropped,
        "settings": {
            n: getattr(fit.repriced, n) for n in ("paths", "steps", "estimator", "backend")
        },
        "provenance": fit.provenance,
        "by_expiry": fit.by_expiry(),
        "by_quote": fit.columns(),
        "outside": fit.outside,
    }
    if fit.before is not None:
        content["before"] = {"rmse": fit.rmse_before, "inside_spread": fit.inside_spread_before}
    if vix := fit.vix:
        content["vix"] = {
            **{n: getattr(vix, n) for n in ("rmse", "future_rmse", "vix_weight", "future_weight")},
            "notes": vix.quotes.notes,
            "by_expiry": vix.by_expiry(),
            "by_quote": vix.columns(),
        }
    return document(_FORMAT, _VERSION, _plain(content))


def _plain(value: Any) -> Any:
    """In JSON's own types, which have no NaN."""
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return list(map(_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value
