"""Save the first Sobol direction numbers, so that pricing need not import scipy.stats.

The numbers are S. Joe and F. Y. Kuo's, as SciPy ships them. A test holds the saved
table to SciPy's points.

python tools/export_sobol.py gpu_rbergomi/schemes/sobol_directions.npy
"""

import sys

import numpy as np
from scipy.stats import qmc

if __name__ == "__main__":
    table = qmc.Sobol(1024, scramble=False, bits=32)._sv
    np.save(sys.argv[1], np.ascontiguousarray(table.T, "<u4"))
