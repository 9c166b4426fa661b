"""The lowest eigenpairs of a Hermitian pencil. `lobpcg.py` is the method; the rest serves it."""
