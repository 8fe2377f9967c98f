"""A pandas index as JSON and numeric arrays, which is all that a model file holds."""

import json
from typing import Any

import numpy as np
import pandas as pd

from geo_csrbf.core.points import Array


def pack_index(index: pd.Index) -> tuple[dict[str, Any], dict[str, Array]]:
    """Numbers, times and text come back as they were; any other label comes back as its text."""
    if isinstance(index, pd.MultiIndex):
        levels = [pack_index(index.get_level_values(k)) for k in range(index.nlevels)]
        arrays = {f"level{k}": own["labels"] for k, (_, own) in enumerate(levels)}
        return {"kind": "levels", "levels": [described for described, _ in levels]}, arrays
    described: dict[str, Any] = {"name": _plain(index.name)}
    if isinstance(index, pd.RangeIndex):
        described["kind"] = "range"
        labels = np.array([index.start, index.stop, index.step])
    elif isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex):
        zone = getattr(index, "tz", None)
        times = (index.tz_convert(None) if zone else index).to_numpy()
        described |= {"kind": "time", "dtype": times.dtype.str, "zone": zone and str(zone)}
        labels = times.view(np.int64)
    elif isinstance(index, pd.PeriodIndex):
        described |= {"kind": "period", "frequency": index.freqstr}
        labels = index.asi8
    elif isinstance(index.dtype, np.dtype) and index.dtype.kind in "fiub":
        described["kind"] = "number"
        labels = index.to_numpy()
    else:
        described["kind"] = "json"
        labels = np.frombuffer(json.dumps([_plain(label) for label in index]).encode(), np.uint8)
    return described, {"labels": labels}


def unpack_index(described: dict[str, Any], arrays: dict[str, Array]) -> pd.Index:
    kind = described["kind"]
    if kind == "levels":
        levels = enumerate(described["levels"])
        return pd.MultiIndex.from_arrays(
            [unpack_index(level, {"labels": arrays[f"level{k}"]}) for k, level in levels]
        )
    labels, name = arrays["labels"], described["name"]
    if kind == "range":
        return pd.RangeIndex(*labels.tolist(), name=name)
    if kind == "time":
        index = pd.Index(labels.view(described["dtype"]), name=name)
        return (
            index.tz_localize("UTC").tz_convert(described["zone"]) if described["zone"] else index
        )
    if kind == "period":
        dtype = pd.PeriodDtype(described["frequency"])
        return pd.Index(pd.arrays.PeriodArray(labels, dtype=dtype), name=name)
    return pd.Index(json.loads(labels.tobytes()) if kind == "json" else labels, name=name)


def _plain(label: Any) -> Any:
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    return label if label is None or isinstance(label, str | int | float) else str(label)
