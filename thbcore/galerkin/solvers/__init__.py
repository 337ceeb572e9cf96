"""Linear solvers for the Galerkin system, and their preconditioner."""
