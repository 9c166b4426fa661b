"""Least squares: `dense.py` by a QR factorization, and `lsmr.py` by products alone."""
