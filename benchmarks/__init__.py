"""Benchmarks. Run them all with ``python -m benchmarks`` from the project's root."""
