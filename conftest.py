"""Settings for the tests and the doctests."""

import os
import platform

os.environ.setdefault("MPLBACKEND", "Agg")
# The test processes already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Some bands are simulated in single precision, and the saved ones have the rounding of AVX2.
if platform.machine() in ("x86_64", "AMD64"):
    os.environ.setdefault("OPENBLAS_CORETYPE", "Haswell")
# Lets scikit-learn run its array API check, which it would otherwise skip.
os.environ.setdefault("SCIPY_ARRAY_API", "1")
