"""The way of tracks= from a column to the points, the folds and the file."""

import dask_geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import geo_csrbf
from geo_csrbf import CsrbfWarning, DataError
from geo_csrbf.cli import execute
from geo_csrbf.core.points import Points
from geo_csrbf.ingest import track_labels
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


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("repeated", [0, 1000])
def test_many_points_with_a_track_each_are_refused(lazy, repeated):
    points = surveys.hills(0, 30_000).frame().assign(id=np.arange(30_000) % (30_000 - repeated))
    data = dask_geopandas.from_geopandas(points, 3) if lazy else points
    with pytest.raises(DataError, match=r"tracks='id' .* 30,000 points .* or leave out tracks="):
        geo_csrbf.fit(data, "z", tracks="id")


def test_the_command_refuses_them_with_its_own_flag(tmp_path, capsys):
    case, table = surveys.hills(0, 30_000), tmp_path / "survey.csv"
    pd.DataFrame(case.xy, columns=["x", "y"]).assign(z=case.z).to_csv(table, index_label="id")
    flags = ["-c", "z", "--src-crs", "32633", "--tracks", "id"]
    assert execute(["grid", str(table), str(tmp_path / "z.tif"), *flags])
    assert "or leave out --tracks." in " ".join(capsys.readouterr().err.split())


def test_a_few_points_with_a_track_each_keep_their_surface_with_a_warning():
    case = surveys.stations()
    with pytest.warns(CsrbfWarning, match="a track of their own"):
        surface = case.frame().assign(id=range(150)).csrbf.fit("z", tracks="id")
    assert case.rmse(surface) == pytest.approx(case.rmse(case.frame().csrbf.fit("z")), rel=0.1)


def test_one_slice_with_a_track_for_each_point_does_not_cost_the_stack(monkeypatch):
    monkeypatch.setattr(track_labels, "_MAX_TOLERATED", 0)
    case = surveys.passes(tracks=40, each=5)
    values = [case.z, np.where(np.arange(200) % 5, np.nan, case.z)]
    x, y, track = (("point", own) for own in (*case.xy.T, case.columns["track"]))
    data = xr.Dataset({"z": (("time", "point"), values)}, {"x": x, "y": y, "track": track})
    with pytest.warns(CsrbfWarning, match="in 1 of the 2 slices of 'z'"):
        surface = geo_csrbf.fit(data, "z", tracks="track", src_crs=32633)
    assert all(one.model is not None for one in surface.slices())


@pytest.mark.parametrize("count", [10, 300_000])
def test_tracks_are_counted_across_blocks_from_their_least_hashes(count):
    halves = np.arange(count * 2 // 3), np.arange(count // 3, count)
    blocks = [Points.of(np.zeros((len(own), 2)), 0.0 * own, tracks=own) for own in halves]
    (least,) = track_labels._merged([*map(track_labels._least_hashes, blocks)])
    assert track_labels._distinct_count(least) == pytest.approx(count, rel=0.015)
