"""A fitted spline: its values, standard errors, residuals and draws, whatever the solver."""
