"""The covariance of the model: its levels, and the features that modify them."""

from geo_csrbf.core.covariance.levels import Covariance

__all__ = ["Covariance"]
