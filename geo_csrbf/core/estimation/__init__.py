"""Estimating a model's parameters: the likelihood, and the criteria that choose the smoothing."""
