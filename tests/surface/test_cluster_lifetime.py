"""What becomes of a surface when its client closes, and of work that runs inside a task."""

import pickle
from contextlib import contextmanager

import dask
import numpy as np
import pytest
import rasterio
from numpy.testing import assert_allclose

import geo_csrbf
from geo_csrbf import held

distributed = pytest.importorskip("distributed")

GRID = {"resolution": 100, "mask": 200}


@contextmanager
def cluster():
    """One thread in all, which a waiting task must give up. TCP, so that results are pickled."""
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    with distributed.Client(host="127.0.0.1", dashboard_address=None, **options) as client:
        yield client


def fit(data):
    return data.csrbf.fit("elev", radius=60, levels=2, smoothing=0.1)


@pytest.fixture(scope="module")
def data(sample):
    return sample(3100)  # Fewer points never go to the cluster.


@pytest.fixture(scope="module")
def expected(data):
    return fit(data).grid(**GRID).elev.values


@pytest.fixture(scope="module")
def after_closing(data, tmp_path_factory):
    """Surfaces and lazy grids that were made in each way on a cluster, which is now closed."""
    path = tmp_path_factory.mktemp("cluster") / "fit.nc"
    with cluster() as client:
        made = {"fitted": fit(data)}
        made["fitted"].save(path)
        made["loaded"] = geo_csrbf.load(path)
        made["pickled"] = pickle.loads(pickle.dumps(made["fitted"]))
        made["returned"] = client.submit(fit, data).result(timeout=60)
        grids = {how: surface.grid(**GRID) for how, surface in made.items()}
        during = {how: grid.elev.values for how, grid in grids.items()}
    return made, grids, during


@pytest.mark.parametrize("how", ["loaded", "pickled", "returned"])
def test_a_surface_and_its_grid_outlive_the_client(after_closing, data, expected, how):
    surface, grid, during = (each[how] for each in after_closing)
    for found in (during, grid.elev, surface.grid(**GRID).elev):
        assert_allclose(found, expected, rtol=1e-9)
    assert surface.residuals().residual.std() < 1
    assert_allclose(pickle.loads(pickle.dumps(surface)).grid(**GRID).elev, expected, rtol=1e-9)


def test_pieces_that_are_gone_raise_our_error(after_closing, data, tmp_path):
    surface, grid, _ = (each["fitted"] for each in after_closing)
    uses = [
        lambda: surface.predict(data[:3]),
        lambda: surface.grid(**GRID).compute(),
        lambda: surface.save(tmp_path / "fit.nc"),
        lambda: pickle.dumps(surface),
        lambda: grid.csrbf.to_geotiff(tmp_path / "elev.tif"),
        surface.residuals,
        grid.compute,
    ]
    for use in uses:
        with pytest.raises(geo_csrbf.DataError, match=r"no longer holds.*surface\.save"):
            use()


def test_on_the_next_cluster(after_closing, expected):
    made, _, _ = after_closing
    with cluster():
        assert_allclose(made["loaded"].grid(**GRID).elev, expected, rtol=1e-9)
        with pytest.raises(geo_csrbf.DataError, match="no longer holds"):
            made["fitted"].grid(**GRID).compute()


def test_pieces_stay_on_their_cluster_until_another_scheduler_needs_them(
    data, expected, monkeypatch
):
    with cluster() as client:
        with monkeypatch.context() as patch:
            patch.delattr(held._Piece, "fetch")
            surface = fit(data)
            assert_allclose(surface.grid(**GRID).elev, expected, rtol=1e-9)
            sent = client.scatter(surface, hash=False)
            task = client.submit(lambda surface: surface.grid(**GRID).elev.values, sent)
            assert_allclose(task.result(timeout=60), expected, rtol=1e-9)
        with dask.config.set(scheduler="threads"):
            assert_allclose(surface.grid(**GRID).elev, expected, rtol=1e-9)


def test_a_task_can_fit_and_write(data, expected, tmp_path):
    def job(data):
        return fit(data).grid(**GRID).csrbf.to_geotiff(tmp_path / "elev.tif")

    with cluster() as client, rasterio.open(client.submit(job, data).result(timeout=60)) as file:
        np.testing.assert_allclose(file.read(1), expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore:.*beyond limits=")
def test_a_surface_on_the_cluster_and_its_lazy_grid_serve_as_limits(data, expected):
    higher = data[:50].assign(elev=data.elev + 500)
    with cluster():
        top = fit(data)
        grid = top.grid(**GRID).elev
        for limit in (top, grid):
            found = higher.csrbf.smooth("elev", limits=(None, limit), like=grid)
            assert_allclose(found.elev.values, expected)
