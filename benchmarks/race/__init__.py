"""Time to solution beside other solvers. Every time is from a fresh process, with the set-up."""
