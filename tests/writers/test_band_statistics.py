"""The statistics in a GeoTIFF, against those of its cells as they are read back."""

import json

import numpy as np
import pytest
import rasterio

from geo_csrbf.io.writers.geotiff import write_geotiff

NAMES = ("MINIMUM", "MAXIMUM", "MEAN", "STDDEV", "VALID_PERCENT")


@pytest.mark.parametrize(
    "options", [{}, {"cog": True}, {"dtype": "float32", "nodata": -9999}], ids=str
)
def test_each_band_has_the_statistics_of_its_cells(make_grid, tmp_path, options):
    grid = make_grid(300, 530)
    # One chunk is empty, the chunks' means differ, and the offset would spoil a sum of squares.
    grid["high"] = (grid.elev + grid.x / 100 + 1e9).where((grid.x > 403_000) | (grid.y < 4_997_000))
    write_geotiff(grid.chunk(256), tmp_path / "a.tif", **options)
    with rasterio.open(tmp_path / "a.tif") as file:
        for band in file.indexes:
            cells = file.read(band, masked=True).compressed().astype(float)
            share = 100 * cells.size / (300 * 530)
            stated = [float(file.tags(band)[f"STATISTICS_{name}"]) for name in NAMES]
            expected = [cells.min(), cells.max(), cells.mean(), cells.std(), share]
            np.testing.assert_allclose(stated, expected, rtol=1e-8)
    assert [path.name for path in tmp_path.iterdir()] == ["a.tif"]


def test_a_band_without_values_has_none(make_grid, tmp_path):
    grid = make_grid()
    write_geotiff(grid.assign(empty=grid.elev * np.nan), tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert ["STATISTICS_MEAN" in file.tags(band) for band in file.indexes] == [True, False]


def test_gdal_reports_them_without_computing(make_grid, tmp_path, tool):
    grid = make_grid()
    write_geotiff(grid, tmp_path / "a.tif")
    (band,) = json.loads(tool("gdalinfo", "-json", "a.tif"))["bands"]
    assert band["maximum"] == pytest.approx(float(grid.elev.max()), abs=1e-3)
    assert band["stdDev"] == pytest.approx(float(grid.elev.std()), abs=1e-3)
