"""What does a fitted model answer? Means, variances and intervals, for a given plan."""
