"""Borrowed arrays share their owner's memory, and leave its reference counts alone."""

import sys
from typing import NamedTuple

import numba
import numpy as np

from geo_csrbf.core.compilation.borrowing import borrowed


class Work(NamedTuple):
    rows: np.ndarray
    factor: float


def test_a_loop_writes_through_borrowed_arrays_without_counting_references():
    @numba.njit(forceinline=True)
    def scale(work, row, out):
        for k in range(len(out[row])):
            out[row][k] = work.factor * work.rows[row][k]

    @numba.njit
    def loop(work, out):
        work, out = borrowed((work, out))
        for row in range(len(out)):
            scale(work, row, out)

    rows, out = np.arange(6.0).reshape(3, 2), np.zeros((3, 2))
    work = Work(rows, 2.0)
    loop(work, out)
    owners = sys.getrefcount(rows), sys.getrefcount(out)
    loop(work, out)
    assert (sys.getrefcount(rows), sys.getrefcount(out)) == owners
    np.testing.assert_array_equal(out, 2 * rows)
    code = loop.inspect_llvm(loop.signatures[0])
    assert "call void @NRT_incref" not in code[: code.index("\n}\n")]
