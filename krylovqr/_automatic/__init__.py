"""What `solve` and `Solver` do: choose plans for a matrix, and follow them to the answer."""
