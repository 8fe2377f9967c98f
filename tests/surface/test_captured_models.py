"""A task that captures a model held on a cluster must not hang, whichever call makes it.

A deadlocked client cannot even be closed. So each cluster lives in a process of its own, which
runs this file as a script, and which ends itself with every thread's traceback if a call stalls.
"""

import faulthandler
import gc
import operator
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import dask
import dask.array
import geopandas as gpd
import numpy as np
import pytest

import geo_csrbf
from geo_csrbf.core.points import Points
from geo_csrbf.engine.blocks.point_blocks import PointBlocks
from geo_csrbf.graph import Graph, computed_property, delay

distributed = pytest.importorskip("distributed")

N_POINTS = 3100
"""Fewer points never go to the cluster."""
SECONDS_TO_FIT = 300
"""The first fit may have to compile, in the client and in the worker."""
SECONDS_PER_CALL = int(os.environ.get("SECONDS_PER_CALL", 60))

CLUSTERS = {
    "inproc": {"processes": False, "protocol": "inproc"},
    "tcp": {"processes": False, "protocol": "tcp", "host": "127.0.0.1"},
    "processes": {"processes": True, "host": "127.0.0.1"},
}


def points():
    x, y = np.random.default_rng(0).uniform(0, 1000, (2, N_POINTS))
    return gpd.GeoDataFrame({"z": np.sin(x / 200) + y / 500}, geometry=gpd.points_from_xy(x, y))


def fit():
    return geo_csrbf.fit(points(), "z", radius=60, levels=2, smoothing=0.1)


def blocks():
    frame = points()
    xy, no_covariates = frame.get_coordinates().to_numpy(), np.empty((N_POINTS, 0))
    values = frame[["z"]].to_numpy()
    return PointBlocks.from_points(Points.of(xy, values, np.ones(N_POINTS), no_covariates))


def use(captured):
    """Return a number that needs the pieces which the cluster holds."""
    if isinstance(captured, PointBlocks):
        return float(captured.gather().values.sum())
    if isinstance(captured, geo_csrbf.Surface):
        return float(captured.grid(resolution=250).z.sum())
    return float(captured.evaluate(np.array([[300.0, 400.0]]))["value"][0])


def calls(client, captured):
    """Return, by name, each way to make a task that uses ``captured``."""

    def closure(*_):
        return use(captured)

    def in_graph(make_task):
        graph = Graph()
        return graph.compute(make_task(graph))[0]

    def chunk(_, model):
        return np.array([use(model)])

    def nested():
        with distributed.worker_client() as inner:
            return inner.submit(lambda: use(captured), pure=False).result()

    ones = dask.array.ones(2, chunks=1)
    meta = np.empty(0)
    return {
        "submit a closure": lambda: client.submit(closure, pure=False).result(),
        "submit an argument": lambda: client.submit(use, captured).result(),
        "submit from a task": lambda: client.submit(nested, pure=False).result(),
        "map a closure": lambda: client.gather(client.map(closure, [1, 2]))[0],
        "map an argument": lambda: client.gather(client.map(use, [captured]))[0],
        "scatter": lambda: client.submit(use, client.scatter(captured, hash=False)).result(),
        "delay a closure": lambda: dask.delayed(closure)().compute(),
        "delay an argument": lambda: dask.delayed(use)(captured).compute(),
        "map_blocks with a closure": lambda: ones.map_blocks(
            lambda block: block * closure(), meta=meta
        ).compute()[0],
        "map_blocks with an argument": lambda: ones.map_blocks(
            chunk, model=captured, meta=meta
        ).compute()[0],
        "Graph with a closure": lambda: delay(closure).compute(),
        "Graph with a constant": lambda: in_graph(lambda graph: graph.task(use, captured)()),
        "Graph with a shared value": lambda: in_graph(
            lambda graph: graph.task(use)(graph.shared(captured))
        ),
        "PointBlocks.reduce": lambda: blocks().reduce(closure, operator.itemgetter(0)),
    }


def run_every_call(cluster, only=""):
    """Run on one thread in all, which a task that waits for others must give up."""
    watch = partial(faulthandler.dump_traceback_later, exit=True)
    watch(SECONDS_TO_FIT)
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.Client(**options, **CLUSTERS[cluster]) as client:
        surface = fit()
        subjects = {"surface": surface, "model": surface._fitted.models["z"][0], "blocks": blocks()}
        expected = {name: use(subject) for name, subject in subjects.items()}
        for name, subject in subjects.items():
            for how, call in calls(client, subject).items():
                if only not in f"{name}: {how}":
                    continue
                print(f"{name}: {how}", flush=True)
                watch(SECONDS_PER_CALL)
                assert call() == pytest.approx(expected[name], rel=1e-9)

        print("a task that outlives the surface which it captured", flush=True)
        watch(SECONDS_PER_CALL)
        start = distributed.Event()
        task = client.submit(lambda surface: start.wait() and use(surface), fit(), pure=False)
        gc.collect()
        start.set()
        assert task.result() == pytest.approx(expected["surface"], rel=1e-9)


@pytest.mark.parametrize("cluster", CLUSTERS)
def test_a_task_can_capture_what_the_cluster_holds(cluster):
    package_folder = str(Path(geo_csrbf.__file__).parents[1])
    # Large messages are pickled on a thread of their own. This makes small pieces count as large.
    environment = {"PYTHONPATH": package_folder, "DASK_DISTRIBUTED__COMM__OFFLOAD": "16B"}
    ran = subprocess.run(
        [sys.executable, __file__, cluster],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=3 * SECONDS_TO_FIT,
    )
    assert ran.returncode == 0, f"These calls were begun:\n{ran.stdout}\n{ran.stderr}"


def test_a_computed_property_does_not_wait_for_another_instance():
    both_inside = threading.Barrier(2, timeout=10)

    class Waiting:
        @computed_property
        def value(self):
            return both_inside.wait()

    instances = Waiting(), Waiting()
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(operator.attrgetter("value"), instances))
    assert sorted(found) == [0, 1]
    assert [instance.value for instance in instances] == found


if __name__ == "__main__":
    run_every_call(*sys.argv[1:])
