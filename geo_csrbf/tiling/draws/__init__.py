"""Random draws of a fitted spline's error."""
