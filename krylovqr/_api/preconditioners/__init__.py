"""The public calls of `krylovqr.preconditioners`."""
