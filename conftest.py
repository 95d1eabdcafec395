"""Settings for the tests and the doctests."""

import os

os.environ.setdefault("MPLBACKEND", "Agg")
# Lets scikit-learn run its array API check, which it would otherwise skip.
os.environ.setdefault("SCIPY_ARRAY_API", "1")
