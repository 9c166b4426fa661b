"""Tall-skinny QR factorizations, and Gram-Schmidt between panels."""
