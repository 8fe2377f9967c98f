"""The way of tracks= from a column to the points, the folds and the file."""

import dask_geopandas
import numpy as np
import pandas as pd
import pytest

import geo_csrbf
from geo_csrbf import CsrbfWarning, DataError
from geo_csrbf.ingest.source import track_codes
from tests import surveys

POINTS = surveys.hills(0, 90).frame().assign(line=["a", "b", "c", "d", None] * 18)


def test_a_code_depends_on_the_label_alone():
    codes = track_codes([7, 8, 7])
    assert codes[0] == codes[2] != codes[1] and (codes % 1 == 0).all()
    for labels in ([8.0, np.nan, 7.0], pd.Categorical([8, None, 7]), pd.array([8, None, 7])):
        np.testing.assert_array_equal(
            track_codes(labels), [codes[1], *track_codes([None]), codes[0]]
        )


def test_tracks_survive_partitions_and_the_file(tmp_path):
    lazy = dask_geopandas.from_geopandas(POINTS, 3)
    geo_csrbf.fit(lazy, "z", tracks="line").save(tmp_path / "s.nc")
    points = geo_csrbf.load(tmp_path / "s.nc").slices()[0].observed.gather()
    expected = track_codes(POINTS.line)[np.argsort(POINTS.z)]
    np.testing.assert_array_equal(points.tracks[np.argsort(points.values[:, 0])], expected)


def test_whole_tracks_are_held_out_unless_blocks_are_given():
    def folds_in_a_track(**options):
        each = geo_csrbf.cross_validate(
            POINTS, "z", tracks="line", folds=2, per_point=True, **options
        )
        return each.fold.groupby(POINTS.line, dropna=False).nunique().max()

    assert (folds_in_a_track(), folds_in_a_track(blocks=200)) == (1, 2)
    with pytest.raises(DataError, match=r"number of tracks \(5\)"):
        geo_csrbf.cross_validate(POINTS, "z", tracks="line", folds=6)


@pytest.mark.parametrize("option", [{"tracks": "line"}, {"tension": 1}])
@pytest.mark.parametrize("classical", [{"levels": 1}, {"method": "tps"}])
def test_the_classical_estimators_say_that_they_ignore_it(option, classical):
    with pytest.warns(CsrbfWarning, match=f"{next(iter(option))}= has no effect"):
        surface = geo_csrbf.fit(POINTS, "z", **option, **classical)
    expected = geo_csrbf.fit(POINTS, "z", **classical)
    np.testing.assert_array_equal(surface.predict(POINTS).z, expected.predict(POINTS).z)
