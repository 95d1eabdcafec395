"""What do the formulas say? Functions of the kernel alone, which see no data."""
