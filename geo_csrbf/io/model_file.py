"""The file a surface is saved in: classic NetCDF, versioned and checksummed, with no pickle.

Classic NetCDF, because SciPy reads it in plain Python: it needs no extra, and a damaged file
cannot crash the process. Its global attributes are

``geo_csrbf_format``
    The version of this layout.
``manifest``
    JSON: the surface's attributes, and the name, type and shape of each array.
``sha256``
    Digest of the manifest followed by each array's little-endian bytes.

Array ``i`` is stored flat, in the variables ``array_i_0``, ``array_i_1``, ... of at most 1 GiB.
Types that the format lacks are stored as the bytes of their little-endian form.
"""

import hashlib
import json
import os
from typing import Any, BinaryIO

import numpy as np

from geo_csrbf.core.points import Array
from geo_csrbf.errors import FileError
from geo_csrbf.io.atomic import PathLike, replacing

FORMAT_VERSION = 5

_MARKER = "geo_csrbf_format"
_HEADER_BYTES = 2**23  # The marker follows a list of all the file's dimensions.
_NATIVE_TYPES = ("<f8", "<f4", "<i4", "<i2")
_NUMERIC_KINDS = "fiub"
_PIECE_BYTES = 1 << 30  # Well within the format's limit on one variable.


def is_model(stream: BinaryIO) -> bool:
    return stream.read(3) == b"CDF" and _MARKER.encode() in stream.read(_HEADER_BYTES)


def write_model(path: PathLike, attributes: dict[str, Any], arrays: dict[str, Array]) -> None:
    """Save JSON-able ``attributes`` and numeric ``arrays``, replacing ``path`` atomically."""
    from scipy.io import netcdf_file

    arrays = {name: _little_endian(name, array) for name, array in arrays.items()}
    entries = [{"name": n, "dtype": a.dtype.str, "shape": a.shape} for n, a in arrays.items()]
    manifest = json.dumps({"attributes": attributes, "arrays": entries}, default=_builtin).encode()
    with replacing(path) as temporary, open(temporary, "wb") as handle:
        file = netcdf_file(handle, "w", version=2)
        setattr(file, _MARKER, FORMAT_VERSION)
        file.title = "A surface fitted by geo_csrbf; read it with geo_csrbf.load"
        file.sha256 = _digest(manifest, arrays)
        file.manifest = manifest
        for number, (name, array) in enumerate(arrays.items()):
            flat = array.reshape(-1).view(_stored_type(array.dtype))
            length = _PIECE_BYTES // flat.itemsize
            for piece, start in enumerate(range(0, flat.size, length)):
                values, label = flat[start : start + length], f"array_{number}_{piece}"
                file.createDimension(f"{label}_size", values.size)
                variable = file.createVariable(label, values.dtype, (f"{label}_size",))
                variable.long_name = name.encode()
                variable[:] = values
        file.close()


def read_model(path: PathLike) -> tuple[dict[str, Any], dict[str, Array]]:
    """The attributes and arrays that `write_model` saved, exactly."""
    try:
        with open(os.path.expanduser(path), "rb") as handle:
            if (signature := handle.read(3)) != b"CDF":
                raise _foreign(path) if signature else _damaged(path, "it is empty")
            handle.seek(0)
            return _read(path, handle)
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


def _read(path: PathLike, handle: BinaryIO) -> tuple[dict[str, Any], dict[str, Array]]:
    from scipy.io import netcdf_file

    try:
        file = netcdf_file(handle, "r", mmap=False)
        if not hasattr(file, _MARKER):
            raise _foreign(path)
        version = int(getattr(file, _MARKER))
        if version > FORMAT_VERSION:
            raise FileError(
                f"{path} was saved in format {version} by a newer geo_csrbf, and this one reads "
                f"formats up to {FORMAT_VERSION}. Upgrade geo_csrbf to load it."
            )
        manifest = json.loads(file.manifest)
        arrays = {
            entry["name"]: _array(file.variables, number, entry)
            for number, entry in enumerate(manifest["arrays"])
        }
        if _digest(file.manifest, arrays) != file.sha256.decode():
            raise _damaged(path, "its contents do not match their checksum")
        return manifest["attributes"], arrays
    except FileError:
        raise
    # A wrong length or offset in the header can surface as nearly any exception.
    except Exception as error:
        raise _damaged(path, "it is cut short, or its structure is broken") from error


def _array(variables: dict[str, Any], number: int, entry: dict[str, Any]) -> Array:
    dtype = np.dtype(entry["dtype"])
    if dtype.kind not in _NUMERIC_KINDS:
        raise ValueError(f"{dtype} is not numeric")
    stored = _stored_type(dtype)
    pieces: list[Array] = []
    while (label := f"array_{number}_{len(pieces)}") in variables:
        pieces.append(variables.pop(label).data)
    flat = np.concatenate(pieces, dtype=stored) if pieces else np.empty(0, stored)
    return flat.view(dtype).reshape(entry["shape"])


def _little_endian(name: str, array: Array) -> Array:
    array = np.asarray(array)
    if array.dtype.kind not in _NUMERIC_KINDS:
        raise TypeError(f"array {name!r} holds {array.dtype}, and only numbers can be saved")
    return np.asarray(array, dtype=array.dtype.newbyteorder("<"), order="C")


def _stored_type(dtype: np.dtype) -> np.dtype:
    return dtype if dtype.str in _NATIVE_TYPES else np.dtype("i1")


def _digest(manifest: bytes, arrays: dict[str, Array]) -> str:
    digest = hashlib.sha256(manifest)
    for array in arrays.values():
        digest.update(array.reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


def _builtin(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"{value!r} cannot be saved as JSON")


def _foreign(path: PathLike) -> FileError:
    return FileError(
        f"{path} is not a surface saved by geo_csrbf. Only files from Surface.save can be "
        "loaded; open a grid with xarray, and points with geo_csrbf.read_points."
    )


def _damaged(path: PathLike, how: str) -> FileError:
    return FileError(f"{path} is damaged: {how}. Restore it from a copy, or fit and save again.")
