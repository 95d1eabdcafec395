"""Settings for the tests and the doctests."""

import os

os.environ.setdefault("MPLBACKEND", "Agg")
# The test processes already fill the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# Lets scikit-learn run its array API check, which it would otherwise skip.
os.environ.setdefault("SCIPY_ARRAY_API", "1")
