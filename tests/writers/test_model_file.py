import netCDF4
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as nps

from geo_csrbf.errors import FileError
from geo_csrbf.io import model_file
from geo_csrbf.io.model_file import read_model, write_model

ATTRIBUTES = {"column": "höhe", "radius": 0.1 + 0.2, "trend": None, "levels": [{"df": np.inf}]}
ARRAYS = {"level/0 c": np.linspace(0, 1, 12).reshape(3, 4), "order": np.array([2**40, -1])}

numeric_types = st.one_of(
    nps.boolean_dtypes(), nps.integer_dtypes(), nps.unsigned_integer_dtypes(), nps.floating_dtypes()
)


@pytest.fixture
def saved(tmp_path):
    write_model(tmp_path / "fit.nc", ATTRIBUTES, ARRAYS)
    return tmp_path / "fit.nc"


@given(
    arrays=st.dictionaries(
        st.text(), nps.arrays(numeric_types, nps.array_shapes(min_dims=0, min_side=0)), max_size=4
    )
)
def test_any_numeric_arrays_come_back_exactly(tmp_path_factory, arrays):
    path = tmp_path_factory.getbasetemp() / "any.nc"
    write_model(path, ATTRIBUTES, {name: array.T for name, array in arrays.items()})
    attributes, back = read_model(path)
    assert attributes == ATTRIBUTES
    assert list(back) == list(arrays)
    for name, array in arrays.items():
        native = array.T.astype(array.dtype.newbyteorder("="))
        np.testing.assert_array_equal(back[name], native, strict=True)
        assert back[name].flags.writeable


def test_an_array_larger_than_one_variable_is_split(tmp_path, monkeypatch):
    monkeypatch.setattr(model_file, "_PIECE_BYTES", 40)
    write_model(tmp_path / "fit.nc", {}, ARRAYS)
    np.testing.assert_equal(read_model(tmp_path / "fit.nc")[1], ARRAYS)


def test_the_netcdf_library_reads_it(saved):
    with netCDF4.Dataset(saved) as file:
        assert file.geo_csrbf_format == 5
        np.testing.assert_array_equal(file["array_0_0"][:], ARRAYS["level/0 c"].ravel())


def test_a_file_cut_anywhere_is_refused(saved):
    whole = saved.read_bytes()
    for size in range(len(whole)):
        saved.write_bytes(whole[:size])
        with pytest.raises(FileError):
            read_model(saved)


def test_no_flipped_byte_changes_what_is_loaded(saved):
    whole, refused = saved.read_bytes(), 0
    for place in range(len(whole)):
        saved.write_bytes(whole[:place] + bytes([whole[place] ^ 0x11]) + whole[place + 1 :])
        try:
            loaded = read_model(saved)
        except FileError:
            refused += 1
        else:
            np.testing.assert_equal(loaded, (ATTRIBUTES, ARRAYS))
    assert refused > len(whole) / 2


def test_a_newer_file_asks_for_an_upgrade(saved):
    with netCDF4.Dataset(saved, "a") as file:
        file.geo_csrbf_format = np.int32(6)
    with pytest.raises(FileError, match=r"format 6 .* Upgrade"):
        read_model(saved)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_other_netcdf_files_are_told_apart(make_grid, tmp_path, kind):
    make_grid().to_netcdf(tmp_path / "grid.nc", format=kind)
    with pytest.raises(FileError, match="not a surface"):
        read_model(tmp_path / "grid.nc")


def test_a_missing_file(tmp_path):
    with pytest.raises(FileError, match="No such file"):
        read_model(tmp_path / "none.nc")
