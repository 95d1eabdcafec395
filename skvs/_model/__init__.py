"""What do all routes share? The `Problem` that is tuned, the `Fit` that answers, and intervals."""
