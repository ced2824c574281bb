"""Pictures. They need Matplotlib, from the extra `plot`."""

from gpu_rbergomi.plots.calibration import plot_calibration
from gpu_rbergomi.plots.figures import check_plottable, save
from gpu_rbergomi.plots.paths import plot_paths
from gpu_rbergomi.plots.smiles import plot_smiles

__all__ = ["check_plottable", "plot_calibration", "plot_paths", "plot_smiles", "save"]
