"""The fitted spline: its values, derivatives and standard errors."""
