"""The Krylov methods, and what they share."""
