"""The file format of saved results, which docs/reference/format.md specifies.

Every version stays readable.
"""

import collections
import errno
import json
import os
import shutil
import stat
import uuid
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcd._compat.settings import members_with_standard_settings
from jaxcd._results.batch import as_array
from jaxcd._trees import is_traced

VERSION = 1
_HEADER = "jaxcd"
_WRITABLE = stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH


@members_with_standard_settings
class Saved:
    """A result that can be written as named fields: arrays, plain values, and trees of those."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this result to a .npz file for `jaxcd.load`, at exactly this path.

        An earlier file there is replaced only once the new one is whole, and keeps its mode.
        One that is read-only raises a `PermissionError`.
        """
        if is_traced(self):
            raise TypeError("A traced result has no numbers yet: save it outside jit and vmap.")
        arrays: dict[str, Any] = {}
        fields = {name: _encode(value, name, arrays) for name, value in self._to_fields().items()}
        header = {"version": VERSION, "kind": type(self).__name__, "fields": fields}
        try:
            _write_atomically(
                Path(path).resolve(), arrays | {_HEADER: np.array(json.dumps(header))}
            )
        except OSError as error:  # The error may name a temporary file that the user never saw.
            cause = f"Cannot save. {error.strerror or error}"
            raise OSError(error.errno, cause, os.fspath(path)) from error

    def _to_fields(self) -> dict[str, Any]:
        raise NotImplementedError


def read(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any]]:
    """Return the kind of result in a file, and its fields."""
    foreign = f"{path} is not a result that jaxcd saved."
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{foreign} It is {'no .npz file' if file.tell() else 'empty'}.")
        file.seek(0)
        try:
            arrays = _verified_arrays(file)
        except Exception as error:  # Damage reaches zipfile and NumPy in too many ways to list.
            raise damaged(path, error) from error
    if arrays is None:
        raise ValueError(f"{foreign} It lacks the header that `save` writes, or is damaged.")
    try:
        header = json.loads(str(arrays[_HEADER]))
        if header["version"] <= VERSION:
            fields = {name: _decode(node, arrays) for name, node in header["fields"].items()}
            return header["kind"], fields
    except Exception as error:
        raise damaged(path, error) from error
    raise ValueError(
        f"{path} was saved by a newer jaxcd, in format {header['version']}. This one reads "
        f"formats up to {VERSION}: upgrade jaxcd."
    )


def damaged(path: Any, error: Exception) -> ValueError:
    return ValueError(f"{path} is truncated or damaged ({type(error).__name__}: {error}).")


def _verified_arrays(file: Any) -> dict[str, np.ndarray] | None:
    """Return the arrays of a file that has a header, once every member has matched its checksum.

    NumPy alone reads only as much as an array's own header says, and so may never reach the check.
    """
    with zipfile.ZipFile(file) as archive:
        if (name := archive.testzip()) is not None:
            raise ValueError(f"{name} does not match its checksum")
        if f"{_HEADER}.npy" not in archive.namelist():
            return None
        arrays = {}
        for name in archive.namelist():
            with archive.open(name) as member:
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(member)
                if member.read(1):
                    raise ValueError(f"{name} is longer than its header says")
        return arrays


def check_axes(fields: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> None:
    """Raise unless all the arrays of each of these fields start with these axes."""
    for name, axes in shapes.items():
        for leaf in jax.tree.leaves(fields[name]):
            if leaf.shape[: len(axes)] != axes:
                raise ValueError(f"{name} has shape {leaf.shape}, which does not start with {axes}")


def _write_atomically(path: Path, arrays: dict[str, Any]) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, f"The folder {path.parent} is missing")
    # Renaming needs only the folder's permission, and the superuser needs none.
    if path.exists() and not (os.access(path, os.W_OK) and path.stat().st_mode & _WRITABLE):
        raise PermissionError(errno.EACCES, "The file is read-only")
    draft = path.with_name(f".jaxcd-{uuid.uuid4().hex}")  # The file's own name may be very long.
    try:
        with open(draft, "xb") as file:
            if path.exists():
                shutil.copymode(path, draft)
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _encode(value: Any, name: str, arrays: dict[str, Any]) -> dict[str, Any]:
    if value is None or type(value) in (bool, int, float, str):
        return {"value": value}
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.asarray(value)
        # NumPy cannot store types such as bfloat16, all of which float32 holds exactly.
        arrays[name] = array if array.dtype.kind in "biuf" else array.astype(np.float32)
        return {"array": name, "dtype": array.dtype.name}
    children = jax.tree.leaves_with_path(value, is_leaf=lambda node: node is not value)
    labels = [_label(path[0]) for path, _ in children]
    items = [_encode(child, f"{name}.{k}", arrays) for k, (_, child) in enumerate(children)]
    if type(value) in (list, tuple):
        return {type(value).__name__: items}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return {"namedtuple": items, "name": type(value).__name__, "keys": list(value._fields)}
    keys = [_encode(label, name, arrays) for label in labels]
    # A class of the user's cannot be rebuilt without pickle, so it becomes an ordered dict.
    return {"dict": items, "keys": keys, "ordered": type(value) is not dict}


def _label(entry: Any) -> Any:
    def plain(key: Any) -> Any:
        key = key.item() if isinstance(key, np.generic) else key
        if type(key) is tuple:
            return tuple(map(plain, key))
        return key if key is None or type(key) in (bool, int, float, str) else str(key)

    return plain(next(getattr(entry, n) for n in ("key", "name", "idx") if hasattr(entry, n)))


def _decode(node: dict[str, Any], arrays: dict[str, Any]) -> Any:
    if "value" in node:
        return node["value"]
    if "array" in node:
        return as_array(arrays[node["array"]].astype(jnp.dtype(node["dtype"]), copy=False))
    (kind,) = {"list", "tuple", "namedtuple", "dict"} & set(node)
    items = [_decode(item, arrays) for item in node[kind]]
    if kind == "namedtuple":
        return collections.namedtuple(node["name"], node["keys"], rename=True)(*items)
    if kind == "dict":
        pairs = list(zip((_decode(key, arrays) for key in node["keys"]), items, strict=True))
        in_order = not node["ordered"] and _is_sorted([key for key, _ in pairs])
        return dict(pairs) if in_order else collections.OrderedDict(pairs)
    return items if kind == "list" else tuple(items)


def _is_sorted(keys: list[Any]) -> bool:
    """JAX sorts a plain dict, which must not reorder leaves whose keys became strings."""
    return sorted(keys) == keys
