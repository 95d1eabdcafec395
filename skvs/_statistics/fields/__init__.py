"""How do the noise variance and the density change with x? Smooth, positive functions."""
