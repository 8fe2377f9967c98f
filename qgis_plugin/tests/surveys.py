"""Layers whose true surface is known."""

import numpy as np
from qgis import core

EAST, NORTH = 500_000, 5_200_000
NOISE = 0.2


def hill(x, y):
    return 100 + 20 * np.sin((x - EAST) / 300) * np.cos((y - NORTH) / 400)


def plane(x, y):
    return 50 + 0.03 * (x - EAST) - 0.04 * (y - NORTH)


def samples(count=150):
    """x, y and the noisy height of the hill, over a square kilometre."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 1000, (2, count)) + np.array([[EAST], [NORTH]])
    return x, y, hill(x, y) + rng.normal(0, NOISE, count)


def memory_layer(kind, shapes, columns=None, crs="EPSG:32633", name="survey"):
    """``shapes`` are WKT. ``columns`` has the values of each field, which are numbers or text."""
    from geo_csrbf_qgis.fields import new_fields

    columns = {key: np.asarray(values).tolist() for key, values in (columns or {}).items()}
    layer = core.QgsVectorLayer(kind, name, "memory")
    layer.setCrs(core.QgsCoordinateReferenceSystem(crs))
    types = {key: type(values[0]) for key, values in columns.items()}
    layer.dataProvider().addAttributes(list(new_fields(types)))
    layer.updateFields()
    features = [core.QgsFeature(layer.fields()) for _ in shapes]
    for row, (feature, shape) in enumerate(zip(features, shapes)):
        feature.setGeometry(core.QgsGeometry.fromWkt(shape))
        feature.setAttributes([values[row] for values in columns.values()])
    assert layer.dataProvider().addFeatures(features)[0]
    return layer


def point_layer(x, y, columns=None, **options):
    shapes = [f"Point({east!r} {north!r})" for east, north in np.column_stack([x, y]).tolist()]
    return memory_layer("Point", shapes, columns, **options)


def square(west, south, side):
    """As WKT, with its corner given from that of the survey."""
    west, south = EAST + west, NORTH + south
    return core.QgsRectangle(west, south, west + side, south + side).asWktPolygon()


def write_survey(path):
    x, y, elev = samples()
    layer = point_layer(x, y, {"elev": elev, "plane": plane(x, y)})
    options, context = core.QgsVectorFileWriter.SaveVectorOptions(), layer.transformContext()
    assert not core.QgsVectorFileWriter.writeAsVectorFormatV3(layer, str(path), context, options)[0]
    return str(path)
