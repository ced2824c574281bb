"""Pictures. They need Matplotlib, from the extra `plot`."""

from gpu_rbergomi.plots.calibration import plot_calibration, plot_history
from gpu_rbergomi.plots.figures import check_plottable, save
from gpu_rbergomi.plots.prices import plot_paths, plot_risk, plot_smiles

__all__ = [
    "check_plottable",
    "plot_calibration",
    "plot_history",
    "plot_paths",
    "plot_risk",
    "plot_smiles",
    "save",
]
