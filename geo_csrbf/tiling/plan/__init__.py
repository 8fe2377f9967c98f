"""What to solve: the trend, the covariance, the stages and their tiles."""
