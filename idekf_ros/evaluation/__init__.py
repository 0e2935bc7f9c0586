"""Offline runs, their scores and reports, the paper's experiment and the benchmark. Use them through `idekf`."""
