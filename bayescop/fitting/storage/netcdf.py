"""A tree of dicts, lists, scalars and arrays, as a netCDF file with a version and a checksum."""

import hashlib
import io
import json
import os
import secrets
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bayescop.fitting.storage.migration import up_to_date

FORMAT = "bayescop fit"
VERSION = 3
_SEAL_BYTES = 32


def write_file(path: Path, tree: Any, check: Callable[[Any], object]) -> None:
    """First the tree is read back and handed to `check`, which may raise an error."""
    arrays: dict[str, Any] = {}
    text = json.dumps(_without_arrays(tree, "fit", arrays))
    variables = {n: ([f"{n}_axis{k}" for k in range(a.ndim)], a) for n, a in arrays.items()}
    dataset = xr.Dataset(
        variables | {"contents": ("byte", np.frombuffer(text.encode(), np.uint8))},
        attrs={"format": FORMAT, "format_version": VERSION},
    )
    # HDF5 cannot survive a write that fails, so it writes to memory alone.
    memory = io.BytesIO()
    dataset.to_netcdf(memory, engine="h5netcdf")
    contents = memory.getvalue()
    try:
        check(_read_contents(contents, path))
    except Exception as error:
        raise ValueError(f"Nothing was saved, as it could not be loaded: {error}") from error
    replace_file(path, contents + _seal(contents))


def replace_file(path: Path, contents: bytes) -> None:
    """Write beside the path and then rename, so that a failure leaves an older file whole."""
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist.")
    if path.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder. Name a file in it.")
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            draft.chmod(path.stat().st_mode)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"Nothing was saved: {error.strerror}", str(path)) from error
    finally:
        draft.unlink(missing_ok=True)


def read_file(path: Path) -> Any:
    """The tree that was written."""
    whole = path.read_bytes()
    contents = whole[:-_SEAL_BYTES]
    seal = whole[-_SEAL_BYTES:]
    if seal != _seal(contents):
        raise ValueError(
            f"{path} is damaged, or is not a file as Fit.save wrote it: it fails its checksum."
        )
    return _read_contents(contents, path)


def _read_contents(contents: bytes, path: Path) -> Any:
    with xr.open_dataset(io.BytesIO(contents), engine="h5netcdf", decode_timedelta=False) as file:
        version = file.attrs["format_version"]
        if version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, and is newer than this bayescop, which "
                f"reads up to version {VERSION}. Upgrade bayescop."
            )
        arrays = {str(name): values.to_numpy() for name, values in file.variables.items()}
    text = arrays.pop("contents").tobytes()
    tree = json.loads(text, object_hook=lambda x: arrays[x["$array"]] if "$array" in x else x)
    return up_to_date(tree, version)


def _without_arrays(tree: Any, name: str, arrays: dict[str, Any]) -> Any:
    """The tree with each array moved to `arrays`, and named by the path that leads to it."""
    if isinstance(tree, np.ndarray) and tree.ndim and tree.size:
        arrays[name] = tree
        return {"$array": name}
    if isinstance(tree, Mapping):
        return {key: _without_arrays(part, f"{name}.{key}", arrays) for key, part in tree.items()}
    if isinstance(tree, list | tuple):
        return [_without_arrays(part, f"{name}.{k}", arrays) for k, part in enumerate(tree)]
    return tree.tolist() if isinstance(tree, np.generic | np.ndarray) else tree


def _seal(contents: bytes) -> bytes:
    """What follows the netCDF contents. HDF5 can hang on damage, so it is checked beforehand."""
    return hashlib.sha256(contents).digest()
