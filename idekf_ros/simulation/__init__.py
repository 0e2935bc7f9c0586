"""Rendered flights for the demo, the benchmark and the tests. Use them through `idekf simulate`."""
