import ctypes

import pytest

from geo_csrbf import CsrbfError
from geo_csrbf.core.linalg.lapack import check_integer_width


def ilaver(integer):
    """LAPACK's routine, as a library with integers of this type would have it."""

    def routine(*addresses):
        for address, part in zip(addresses, (3, 12, 0), strict=True):
            integer.from_address(address).value = part

    return routine


def test_only_a_lapack_with_64_bit_integers_is_refused():
    check_integer_width(ilaver(ctypes.c_int32))
    with pytest.raises(CsrbfError, match="64-bit LAPACK integers"):
        check_integer_width(ilaver(ctypes.c_int64))
