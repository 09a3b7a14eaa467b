"""The timing suite. Run it with `python -m benchmarks`."""
