"""The solvers that are made of dense kriging systems: the exact solver, and patches."""
