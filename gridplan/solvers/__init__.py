"""Internal: programs in matrix form and the solvers behind one protocol."""
