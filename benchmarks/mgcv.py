"""R's mgcv as a peer, called through Rscript."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

_SCRIPT = """
suppressMessages(library(mgcv))
files <- commandArgs(TRUE)
input <- file(files[1], "rb")
output <- file(files[2], "wb")
while (length(sizes <- readBin(input, "double", 2))) {
  x <- readBin(input, "double", sizes[1])
  y <- readBin(input, "double", sizes[1])
  queries <- data.frame(x = readBin(input, "double", sizes[2]))
  k <- min(40, length(unique(x)) - 1)
  fit <- gam(y ~ s(x, k = k, bs = "cr"), method = "REML")
  writeBin(as.vector(predict(fit, queries)), output)
}
close(output)
"""

MISSING = "R with mgcv is not installed (Debian: r-cran-mgcv), so this comparison is left out."


def available() -> bool:
    if shutil.which("Rscript") is None:
        return False
    return subprocess.run(["Rscript", "-e", "library(mgcv)"], capture_output=True).returncode == 0


def predict(jobs: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    """Fit a REML spline to each (x, y, queries), and return its values at the queries."""
    with tempfile.TemporaryDirectory() as folder:
        script, source, target = (Path(folder, name) for name in ("fit.R", "in", "out"))
        script.write_text(_SCRIPT)
        parts = [part for x, y, q in jobs for part in ([len(y), len(q)], x, y, q)]
        np.concatenate([np.ravel(part) for part in parts], dtype=float).tofile(source)
        subprocess.run(["Rscript", script, source, target], check=True)
        return np.split(np.fromfile(target), np.cumsum([len(q) for _, _, q in jobs])[:-1])
