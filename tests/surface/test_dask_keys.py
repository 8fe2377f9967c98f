import geopandas as gpd
import numpy as np
import pytest
import shapely

import geo_csrbf
from tests.engine_oracle import survey


@pytest.mark.parametrize("n", [200, 4000])
def test_equal_grids_share_their_keys_and_others_do_not(n):
    xy, z = survey(n)
    points = gpd.GeoDataFrame({"z": z}, geometry=gpd.points_from_xy(*xy.T), crs=32633)
    surface = geo_csrbf.fit(points, "z")

    def keys(of=surface, **options):
        return frozenset(of.grid(**{"resolution": 50, **options})["z"].data.dask)

    masks = [200, 300, "hull", shapely.box(0, 0, 500, 500), shapely.box(0, 0, 500, 501)]
    choices = [{}, {"resolution": 51}, {"stderr": True}, *({"mask": mask} for mask in masks)]
    assert [keys(**options) for options in choices] == [keys(**options) for options in choices]
    assert len({keys(**options) for options in choices}) == len(choices)
    other = geo_csrbf.fit(points.assign(z=-z), "z")
    total = surface.grid(resolution=50)["z"] + other.grid(resolution=50)["z"]
    np.testing.assert_allclose(total, 0, atol=1e-6)
