import os
import subprocess
import sys

import pytest

# A thin plate reproduces a plane, and needs little compiled code, so it starts quickly.
JOB = """
import geopandas, numpy, geo_csrbf
x, y = numpy.random.default_rng(0).uniform(0, 100, (2, 30))
points = geopandas.GeoDataFrame({"z": 2 * x + y}, geometry=geopandas.points_from_xy(x, y), crs=3857)
{change}
place = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy([30], [40]), crs=3857)
print(round(geo_csrbf.fit(points, "z", method="tps").predict(place)["z"].iloc[0], 3))
"""


class Jobs:
    """Fits in processes of their own, which share one cache. An unchanged one prints 100.0."""

    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache"

    def start(self, before="", change="", **variables):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(self.cache), **variables}
        return subprocess.Popen(
            [sys.executable, "-c", before + JOB.replace("{change}", change)],
            cwd=self.folder,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def finish(self, process, expected=100):
        """Check the result, and return what the job said on the way."""
        out, err = process.communicate()
        assert process.returncode == 0, err
        assert float(out) == expected
        return err

    def run(self, before="", change="", expected=100, **variables):
        return self.finish(self.start(before, change, **variables), expected)

    def files(self):
        return sorted(path for path in self.cache.rglob("*") if path.is_file())


@pytest.fixture
def jobs(tmp_path):
    return Jobs(tmp_path)
