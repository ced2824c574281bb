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
from gpu_rbergomi.models.volterra import Model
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
        return self._rmse(slice(None))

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
        return self._inside_spread(slice(None))

    def by_expiry(self) -> dict[str, list[float]]:
        """Columns with a row for each expiry, fit for `pandas.DataFrame`."""
        maturities, places = zip(*self.quotes.expiries(), strict=True)
        return {
            "maturity": list(maturities),
            "forward": [self.quotes.forward[where.start] for where in places],
            "quotes": [where.stop - where.start for where in places],
            "rmse": list(map(self._rmse, places)),
            "inside_spread": list(map(self._inside_spread, places)),
        }

    def columns(self) -> dict[str, NDArray[Any]]:
        """One row for each quote that was fitted."""
        found = self.quotes.columns()
        del found["discount"]
        return found | {"model_vol": self.repriced.implied_vol}

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write all of this as JSON: the model, its errors, how the quotes were read, and the fit
        by expiry and by quote."""
        write_whole(path, report_file(self))

    def _repr_html_(self) -> str:
        values = self.model.parameters()
        errors = {"stderr": self.stderr, "quote_stderr": self.quote_stderr or {}}
        tables = [data_frame({"value": values, **errors}), data_frame(self.by_expiry())]
        tables += [data_frame(self.vix.by_expiry())] if self.vix else []
        return "".join(table.to_html(na_rep="", max_rows=60) for table in tables)

    def __repr__(self) -> str:
        fitted = ", ".join(f"{name}={value:.4f}" for name, value in self.model.parameters().items())
        quality = f"RMSE {100 * self.rmse:.2f} vol points on {len(self.quotes):,} quotes"
        if self.vix:
            quality += f", {100 * self.vix_rmse:.1f} on the VIX's"
            quality += f", and {100 * self.future_rmse:.2f} on its futures"
        return f"<Calibration: {fitted}, {quality}>"

    def _rmse(self, where: slice) -> float:
        return float(np.sqrt(np.mean(self.errors[where] ** 2)))

    def _inside_spread(self, where: slice) -> float:
        bid, ask = self.quotes.bid[where], self.quotes.ask[where]
        vol = self.repriced.implied_vol[where]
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
    }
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
