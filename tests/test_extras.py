import sys

import pytest

from geo_csrbf.errors import MissingExtraError
from geo_csrbf.extras import require


def test_a_present_module_is_returned():
    assert require("os.path", "plot") is sys.modules["os.path"]


def test_a_missing_module_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "laspy", None)
    with pytest.raises(MissingExtraError, match=r'geo-csrbf\[lidar\].*pip install "laspy\[lazrs\]'):
        require("laspy", "lidar")
