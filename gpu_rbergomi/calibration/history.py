"""A file of many days, fitted day by day."""

import datetime
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.calibration.calibrate import calibrate
from gpu_rbergomi.calibration.report import Calibration
from gpu_rbergomi.calibration.saved_days import fit_or_recall
from gpu_rbergomi.common.errors import AssumptionWarning, InputError, warn
from gpu_rbergomi.common.options import check_keywords, taken_by
from gpu_rbergomi.common.results import Tabular
from gpu_rbergomi.common.wording import keyword
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.engine.saved_work import Folder, SavedWork, checkpoint_in
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.files.chains.reader import by_day, open_chain, read_quotes
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.tables.formats import Source

if TYPE_CHECKING:
    import pandas as pd

_MONTH = 1 / 12
_DAYS_TRIED = 12

Days: TypeAlias = dict[datetime.date, Callable[[], Quotes]]
"""What reads each one's quotes."""


@dataclass(frozen=True, eq=False, repr=False)
class CalibrationHistory(Tabular):
    fits: Mapping[datetime.date, Calibration]
    failures: Mapping[datetime.date, str]
    """Why each of the other days has no fit."""

    def columns(self) -> dict[str, NDArray[Any]]:
        """A row for each day, in order."""
        days = sorted([*self.fits, *self.failures])
        rows = {day: _row(fit) for day, fit in self.fits.items()}
        columns = {"date": np.array([day.isoformat() for day in days])}
        for name in next(iter(rows.values())):
            blank = 0 if name == "quotes" else np.nan
            columns[name] = np.array([rows[day][name] if day in rows else blank for day in days])
        return columns | {"status": np.array([self._status(day) for day in days])}

    @property
    def parameters(self) -> list[str]:
        """The names of those that the fits have."""
        return list(next(iter(self.fits.values())).model.parameters())

    def to_frame(self) -> "pd.DataFrame":
        return super().to_frame().astype({"date": "datetime64[s]"})

    def __repr__(self) -> str:
        return f"<CalibrationHistory: {len(self.fits):,} days fitted, {len(self.failures):,} not>"

    def _status(self, day: datetime.date) -> str:
        if day in self.failures:
            return f"bad_input: {self.failures[day]}"
        return "ok" if self.fits[day].converged else "not_converged"


def _row(fit: Calibration) -> dict[str, float]:
    row: dict[str, float] = {}
    for name, value in fit.model.parameters().items():
        row[name] = value
        row[f"{name}_stderr"] = fit.stderr.get(name, np.nan)
        row[f"{name}_quote_stderr"] = (fit.quote_stderr or {}).get(name, np.nan)
    month_vol = float(np.sqrt(fit.model.curve.variance_swap(_MONTH)))
    return row | {"month_vol": month_vol, "rmse": fit.rmse, "quotes": len(fit.quotes)}


@one_blas_thread
def calibrate_days(
    quotes: "Source | Sequence[Source | Quotes]",
    *,
    progress: Progress | None = None,
    checkpoint: Folder = None,
    **options: Any,
) -> CalibrationHistory:
    """Fit each day of a file in turn, starting from the last fit that settled. `quotes` may instead
    be a list of files or of `Quotes`, in any order.

    A day that cannot be read or fitted stops nothing: it is in the result's `failures`.
    `options` are the keywords of `calibrate` and of `read_quotes`, but for `date`. With
    `checkpoint`, each day's fit is saved in that folder, and the same call carries on after a kill.
    """
    check_keywords(options, calibrate_days, calibrate, read_quotes)
    if options.get("date") is not None:
        raise InputError(f"{keyword('date')} chooses one day, but every day is to be fitted.")
    sources: Sequence[Any] = quotes if isinstance(quotes, list | tuple) else [quotes]
    reading = taken_by(read_quotes, options)
    days: Days = {}
    for place, source in enumerate(sources):
        name = f"quotes[{place}]" if isinstance(source, Quotes) else str(source)[:200]
        if not isinstance(source, Quotes):
            of_source = days_of(open_chain(source, **reading))
        elif reading:
            raise InputError(f"{', '.join(reading)} cannot be used: {name} is already read.")
        elif source.date is None:
            raise InputError(f"{name} has no date, so it is not known which day it is of.")
        else:
            of_source = {source.date: partial(replace, source)}
        if twice := of_source.keys() & days.keys():
            raise InputError(
                f"{name} has quotes of {min(twice)}, as an earlier one of the list has."
            )
        days |= of_source
    if not days:
        raise InputError("quotes is empty, but must have at least one day.")
    fitting = taken_by(calibrate, options)
    has_spot = reading.get("spot") is not None
    saved = checkpoint_in(checkpoint)
    return fit_each_day(dict(sorted(days.items())), has_spot, progress, saved, **fitting)


def days_of(chain: Reading) -> Days:
    days = by_day(chain)
    if not days:
        raise chain.layout.lacks("column of the days of its quotes", "date")
    return days


def fit_each_day(
    days: Days, has_spot: bool, progress: Progress | None, saved: SavedWork | None, **options: Any
) -> CalibrationHistory:
    """`has_spot` says that one spot was given for all of them."""
    if options.get("vix") is not None:
        raise InputError(
            f"{keyword('vix')} is one day's, so choose that day with {keyword('date')}."
        )
    fits: dict[datetime.date, Calibration] = {}
    failures: dict[datetime.date, str] = {}
    warnings = []
    if len(days) > 1 and has_spot:
        warnings.append(f"{keyword('spot')} is used for every day.")

    def fit(day: datetime.date) -> Calibration:
        quotes = days[day]()
        return fit_or_recall(saved, day, quotes, options) if saved else calibrate(quotes, **options)

    for done, day in enumerate(days, start=1):
        try:
            fits[day] = fit(day)
        except InputError as error:
            failures[day] = " ".join(str(error).splitlines())
            if done == 1 and _all_fail_alike(fit, list(days)[1:], error):
                break
        else:
            warnings += fits[day].quotes.warnings
            options |= {"initial": fits[day]} if fits[day].converged else {}
        if progress:
            progress(done, len(days))
    if not fits:
        raise InputError(f"No day can be fitted. On {min(days)}: {failures[min(days)]}")
    for line in dict.fromkeys(warnings):
        warn(line, AssumptionWarning)
    return CalibrationHistory(fits, failures)


def _all_fail_alike(
    fit: Callable[[datetime.date], object], days: Sequence[datetime.date], first: InputError
) -> bool:
    """Whether days from all through a long file fail as its first did, so that the cause is the
    file's and not a day's."""
    if len(days) <= _DAYS_TRIED:
        return False
    for place in np.linspace(0, len(days) - 1, _DAYS_TRIED).astype(int).tolist():
        try:
            fit(days[place])
        except InputError as error:
            if len({re.sub(r"[\d,.]+", "", str(each)) for each in (error, first)}) == 1:
                continue
        return False
    return True
