"""Writing whole blocks of a Zarr array, from any process that sees the store.

The zarr library makes missing folders as it writes. A worker without the shared disk would then
fill a store of its own, and a late task would bring back one that was given up. So the files are
written here, as version 2 of the format lays them out, and only into a folder that exists.
"""

import itertools
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from geo_csrbf.core.points import Array


def write_blocks(folders: list[str], number: int, region: tuple[slice, ...], values: Array) -> None:
    """Store ``values`` in the array at ``folders[number]``. ``region`` splits no block."""
    import numcodecs

    folder = Path(folders[number])
    layout = json.loads((folder / ".zarray").read_bytes())
    shape, separator = layout["chunks"], layout.get("dimension_separator", ".")
    codecs = [*(layout["filters"] or ()), layout["compressor"]]
    codecs = [numcodecs.get_codec(dict(codec)) for codec in codecs if codec]
    for corner in itertools.product(*map(range, itertools.repeat(0), values.shape, shape)):
        cells = values[tuple(slice(at, at + side) for at, side in zip(corner, shape, strict=True))]
        if layout["fill_value"] == "NaN" and np.isnan(cells).all():
            continue
        block = np.zeros(shape, layout["dtype"])
        block[tuple(map(slice, cells.shape))] = cells
        encoded: Any = block.ravel(layout["order"])
        for codec in codecs:
            encoded = codec.encode(encoded)
        index = ((r.start + at) // side for r, at, side in zip(region, corner, shape, strict=True))
        # Not emptied on opening: a cluster may run a task again while the store is being closed.
        flags = os.O_WRONLY | os.O_CREAT | getattr(os, "O_BINARY", 0)
        with open(os.open(folder / separator.join(map(str, index)), flags, 0o666), "wb") as file:
            file.write(encoded)
            file.truncate()
