"""The path from which released examples import `single_threaded`. It must keep working."""

from geo_csrbf.core.linalg.blas import single_threaded

__all__ = ["single_threaded"]
