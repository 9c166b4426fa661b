"""The benchmarks and their charts: see README.md in this folder."""
