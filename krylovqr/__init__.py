"""Block and s-step Krylov solvers on randomized Cholesky QR."""
