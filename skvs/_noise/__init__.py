"""Is the noise clean and independent? If not: which rows to trust, and how they hang together."""
