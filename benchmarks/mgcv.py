"""R's mgcv as a peer, called through Rscript."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

# A model is R code that makes `fit` from the frame `rows`, with the columns y, x1, x2 and so on.
SPLINE = (
    'fit <- gam(y ~ s(x1, k = min(40, n_values[1] - 1), bs = "cr"), data = rows, method = "REML")'
)
# The queries come twice: for the fit, and for the half-width of a 95% band from its posterior.
BAND = """
fit <- gam(y ~ s(x1, k = min(20, n_values[1] - 1), bs = "cr"), data = rows, method = "REML")
basis <- mgcv::predict.gam(fit, queries[1:(nrow(queries) / 2), , drop = FALSE], type = "lpmatrix")
covariance <- vcov(fit, unconditional = TRUE)
std <- sqrt(rowSums((basis %*% covariance) * basis))
set.seed(0)
errors <- abs(basis %*% t(rmvn(2000, 0 * coef(fit), covariance))) / std
found <- c(basis %*% coef(fit), quantile(apply(errors, 2, max), 0.95) * std)
predict <- function(...) found
"""
SERIAL = """
fit <- gamm(y ~ s(x1, k = 30, bs = "cr"), data = rows, correlation = corAR1(form = ~x2),
            method = "REML")$gam
"""
GROUPED = """
fit <- gamm(y ~ s(x1, k = 30, bs = "cr"), data = rows, random = list(x2 = ~1), method = "REML")$gam
"""
CYCLIC = """
fit <- gam(y ~ s(x1, k = 30, bs = "cc"), data = rows, knots = list(x1 = c(0, 1)), method = "REML")
"""
# The last column holds the weights, and FAMILY stands for the family.
GENERALIZED = """
d <- length(n_values) - 1
rows$w <- rows[[d + 1]]
smooths <- sprintf('s(x%d, k = %d, bs = "cr")', 1:d, if (d == 1) 20 else 10)
fit <- suppressWarnings(
  gam(reformulate(smooths, "y"), data = rows, weights = w, family = FAMILY, method = "REML")
)
"""
ADDITIVE = """
k <- pmin(10, n_values - 1, (nrow(rows) - 2) %/% length(n_values))
smooths <- sprintf("s(%s, k = %d)", names(n_values), k)
terms <- ifelse(k >= 3 & n_values > 5, smooths, names(n_values))
fit <- gam(reformulate(terms[n_values > 1], "y"), data = rows, method = "REML")
"""

# The queries come once for each of the levels that stand for CENTILES.
SHASH = """
forms <- list(y ~ s(x1, k = 20), ~ s(x1), ~ s(x1, k = 5), ~ s(x1, k = 5))
fit <- try(suppressWarnings(gam(forms, data = rows, family = shash)), silent = TRUE)
predict <- function(fit, queries, type) {
  levels <- rep(c(CENTILES), each = nrow(queries) / length(c(CENTILES)))
  if (inherits(fit, "try-error")) return(levels * NaN)
  fit$family$qf(levels, predict.gam(fit, queries, type = type), 1, 1)
}
"""

# A column from LEVELS up holds the codes of a factor. The queries come three times: for the fit,
# its standard error, and that of a new y. What mgcv refuses to fit is NaN.
LEVELS = 1e6
WITH_ERRORS = f"""
is_factor <- sapply(rows[names(n_values)], min) >= {LEVELS}
for (name in names(n_values)[is_factor]) {{
  levels <- unique(c(rows[[name]], queries[[name]]))
  rows[[name]] <- factor(rows[[name]], levels)
  queries[[name]] <- factor(queries[[name]], levels)
}}
most <- if (length(n_values) == 1) 20 else 10
k <- pmin(most, n_values - 1, (nrow(rows) - 2) %/% length(n_values))
smooths <- sprintf('s(%s, k = %d, bs = "cr")', names(n_values), k)
terms <- ifelse(k >= 3 & n_values > 5, smooths, names(n_values))
terms <- ifelse(is_factor, sprintf('s(%s, bs = "re")', names(n_values)), terms)
fit <- tryCatch(suppressWarnings({{
  formula <- reformulate(terms[n_values > 1], "y")
  fitter <- if (nrow(rows) < 1000) gam else bam
  fit <- fitter(formula, data = rows, method = "REML", drop.unused.levels = FALSE)
  found <- mgcv::predict.gam(fit, queries[1:(nrow(queries) / 3), , drop = FALSE], se.fit = TRUE)
  c(found$fit, found$se.fit, sqrt(found$se.fit^2 + fit$sig2))
}}), error = function(e) rep(NaN, nrow(queries)))
predict <- function(fit, ...) fit
"""

# This answers its first queries with each feature's p-value. Factors are fixed effects.
TESTS = f"""
for (name in names(n_values)[sapply(rows[names(n_values)], min) >= {LEVELS}]) {{
  rows[[name]] <- factor(rows[[name]])
}}
is_plain <- n_values <= 2 | sapply(rows[names(n_values)], is.factor)
terms <- ifelse(is_plain, names(n_values), sprintf('s(%s, bs = "cr")', names(n_values)))
fit <- anova(bam(reformulate(terms, "y"), data = rows, family = FAMILY))
found <- c(fit$pTerms.pv, setNames(fit$s.pv, rownames(fit$s.table)))
predict <- function(...) found[ifelse(is_plain, terms, sprintf("s(%s)", names(n_values)))]
"""

_SCRIPT = """
suppressMessages(library(mgcv))
files <- commandArgs(TRUE)
input <- file(files[1], "rb")
output <- file(files[2], "wb")
read_frame <- function(n, d) {
  values <- matrix(readBin(input, "double", n * d), n, d, byrow = TRUE)
  setNames(data.frame(values), paste0("x", 1:d))
}
while (length(sizes <- readBin(input, "double", 3))) {
  rows <- read_frame(sizes[1], sizes[3])
  n_values <- sapply(rows, function(x) length(unique(x)))
  rows$y <- readBin(input, "double", sizes[1])
  queries <- read_frame(sizes[2], sizes[3])
  MODEL
  writeBin(as.vector(predict(fit, queries, type = "response")), output)
}
close(output)
"""

MISSING = "R with mgcv is not installed (Debian: r-cran-mgcv), so this comparison is left out."


def available() -> bool:
    if shutil.which("Rscript") is None:
        return False
    return subprocess.run(["Rscript", "-e", "library(mgcv)"], capture_output=True).returncode == 0


def predict(
    jobs: list[tuple[np.ndarray, np.ndarray, np.ndarray]], model: str = SPLINE
) -> list[np.ndarray]:
    """Fit the model to each (X, y, queries), and return its values at the queries."""
    with tempfile.TemporaryDirectory() as folder:
        script, source, target = (Path(folder, name) for name in ("fit.R", "in", "out"))
        script.write_text(_SCRIPT.replace("MODEL", model))
        parts = [part for x, y, q in jobs for part in ([len(y), len(q), x.size / len(y)], x, y, q)]
        np.concatenate([np.ravel(part) for part in parts], dtype=float).tofile(source)
        subprocess.run(["Rscript", script, source, target], check=True)
        return np.split(np.fromfile(target), np.cumsum([len(q) for _, _, q in jobs])[:-1])
