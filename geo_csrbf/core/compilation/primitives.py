"""Small operations that compiled loops share. NumPy's own are slow to compile, or allocate."""

from geo_csrbf.core.jit import compiled
from geo_csrbf.core.points import Array


@compiled
def dot(a: Array, b: Array) -> float:
    """Return the inner product of ``a`` with the first ``len(a)`` entries of ``b``."""
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@compiled
def bisect(keys: Array, low: int, high: int, key: float) -> int:
    """Return the first row from ``low`` up to ``high`` whose key is at least ``key``.

    Those ``keys`` must be in ascending order. The result is ``high`` if there is no such row.
    """
    while low < high:
        middle = (low + high) // 2
        if keys[middle] < key:
            low = middle + 1
        else:
            high = middle
    return low
