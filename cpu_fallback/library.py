"""Finds the compiled libraries, and declares the C interface of native/library.cpp."""

import ctypes
import sys
from ctypes import POINTER, c_double, c_int, c_int64, c_uint32, c_uint64, c_void_p
from functools import cache
from pathlib import Path
from typing import Any

from cpu_fallback.sources import FAILURE, fingerprint, library_name, source_files

INSTRUCTION_SETS = ("portable", "avx2", "avx512")
_FOLDER = Path(__file__).parent


class LibraryError(RuntimeError):
    """The native library is missing or cannot run here. The message says why."""


def _structure(*groups: tuple[type[Any], str]) -> type[ctypes.Structure]:
    fields = [(name, kind) for kind, names in groups for name in names.split()]
    return type("Structure", (ctypes.Structure,), {"_fields_": fields})


VolMapTask = _structure((c_int64, "form size row_length"), (c_void_p, "constants variances"))
NoiseTask = _structure(
    (c_uint64, "seed"),
    (c_int64, "stream steps coordinates"),
    (c_void_p, "directions lefts rights shares spreads"),
)
PathTask = _structure(
    (NoiseTask, "noise"),
    (c_uint64, "first_sample"),
    (c_int64, "samples stride threads integral_count"),
    (c_int64, "scenarios processes grids all_steps rows factors shares_decays is_uneven"),
    (c_void_p, "steps step_rows process_edges nearest loadings decays scales levels drifts"),
    (c_void_p, "integrals terminal kept_normals"),
    (c_int64, "are_kept"),
    (VolMapTask, "vol_map"),
)
DatedGridTask = _structure(
    (c_int64, "shares_process factor_count factor_stride"),
    (c_void_p, "counts levels coefficients factors mixing leverage"),
    (VolMapTask, "vol_map"),
)
DatedTask = _structure(
    (NoiseTask, "noise orthogonal"),
    (c_uint64, "first_sample"),
    (c_int64, "samples rows grids dates legs by_cells streams threads"),
    (c_void_p, "normals grid out"),
)
SumTask = _structure(
    (
        c_int64,
        "black_summands common_summands scenarios grids combinations paired legs blocks "
        "samples options",
    ),
    (c_int64, "integral_count likelihood_scenario_stride likelihood_leg_stride threads"),
    (c_void_p, "black coefficients exponential integrals likelihood richardson_weights"),
    (c_void_p, "option_scenarios log_strikes option_sums scenario_sums"),
)
SmileTask = _structure(
    (c_int64, "nodes options error_rows"),
    (c_void_p, "vol errors place level first count scratch out"),
)
SummaryRows = _structure((c_int64, "count entries stride"), (c_void_p, "places totals out"))
SummaryTask = _structure(
    (SummaryRows, "options scenarios"), (c_int64, "common"), (c_void_p, "option_scenarios trust")
)


@cache
def instruction_sets() -> tuple[str, ...]:
    """The builds that are installed and that this processor runs, the fastest last."""
    level = _open("portable").rb_processor_level()
    return tuple(name for name in INSTRUCTION_SETS[: level + 1] if _path(name).exists())


def load(instruction_set: str) -> ctypes.CDLL:
    """One build of the library. ctypes releases the GIL for the length of each call."""
    usable = instruction_sets()
    if instruction_set not in usable:
        raise LibraryError(f"its {instruction_set} build cannot run here, only {', '.join(usable)}")
    return _open(instruction_set)


def _path(instruction_set: str) -> Path:
    return _built_folder() / library_name(instruction_set)


def _built_folder() -> Path:
    """Python that is started in a checkout imports the checkout. After a plain `pip install .` what
    the build left is only in the installed copy, which serves while the sources are the same."""
    folders = [_FOLDER]
    if source_files(_FOLDER.parent):
        folders += (Path(entry, _FOLDER.name).absolute() for entry in sys.path)
    names = library_name("portable"), FAILURE
    return next((f for name in names for f in folders if (f / name).exists()), _FOLDER)


@cache
def _open(instruction_set: str) -> ctypes.CDLL:
    if not _path(instruction_set).exists():
        raise LibraryError(_why_missing())
    try:
        library = ctypes.CDLL(str(_path(instruction_set)))
    except OSError as error:
        raise LibraryError(f"its library does not load ({error}). Install again") from error
    # In a checkout the sources can change under the library, and its structures with them.
    files = source_files(_FOLDER.parent)
    if files and library.rb_sources() != fingerprint(files):
        raise LibraryError("its library is older than its sources. Run `pip install -e .` again")
    library.rb_philox.argtypes = [c_void_p, c_uint64, c_void_p]
    library.rb_normals.argtypes = [c_int, c_uint64, c_uint32, c_uint64, c_int64, c_int64, c_void_p]
    library.rb_add_blocks.argtypes = [*[c_int64] * 3, c_int, *[c_void_p] * 3]
    library.rb_philox.restype = library.rb_normals.restype = library.rb_add_blocks.restype = None
    library.rb_add_payoffs.argtypes = [c_int, c_void_p, c_int64]
    library.rb_evaluate.argtypes = [c_int, *[c_void_p] * 3, c_int64, c_int64]
    for function in library.rb_unit_prices, library.rb_implied_vols:
        function.argtypes = [c_int64, *[c_void_p] * 4]
        function.restype = c_int64
    library.rb_read_smiles.argtypes = [POINTER(SmileTask), c_double, c_double]
    library.rb_read_smiles.restype = None
    library.rb_discretise.argtypes = [c_void_p]
    library.rb_increments.argtypes = [c_int, POINTER(NoiseTask), c_uint64, c_int64, c_void_p]
    library.rb_summarise.argtypes = [POINTER(SummaryTask)]
    library.rb_path_functionals.argtypes = [c_int, POINTER(PathTask)]
    library.rb_dated_paths.argtypes = [c_int, POINTER(DatedTask)]
    library.rb_forecasts.argtypes = [
        c_int,
        c_void_p,
        POINTER(NoiseTask),
        c_uint64,
        c_int64,
        c_int64,
    ]
    library.rb_sums.argtypes = [c_int, POINTER(SumTask)]
    return library


def _why_missing() -> str:
    failure = _built_folder() / FAILURE
    if failure.exists():
        return (
            f"it could not be compiled at install time ({failure.read_text('utf-8').strip()}). "
            "Install the package ziglang, or GCC or Clang, then install gpu-rbergomi again with "
            "pip's --force-reinstall --no-cache-dir"
        )
    return (
        f"the copy in {_FOLDER.parent} has no compiled library. If that is a source checkout, "
        "build it with `pip install -e .`"
    )
