"""HDF5 files: plain ones in h5py's axis order, and MAT v7.3 in MATLAB's, which is its reverse."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cepfast.files.arrays import matlab
from cepfast.files.arrays.tree import MOST_DEPTH, Leaf, Node

_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"), ("real", "imaginary"), ("i", "q"))
_MARKS = {"MATLAB_class", "OCTAVE_NEW_FORMAT"}


def is_hdf5(head: bytes) -> bool:
    return any(head.startswith(b"\x89HDF", place) for place in (0, 512, 1024, 2048, 4096))


def _opened(path: str) -> Any:
    import h5py

    return h5py.File(path, "r")


def _members(group: Any) -> dict[str, Any]:
    """Links to other files are not followed."""
    import h5py

    inside = (
        name for name in group if not isinstance(group.get(name, getlink=True), h5py.ExternalLink)
    )
    return {name: item for name in inside if (item := group.get(name)) is not None}


def has_matlabs_marks(path: str) -> bool:
    with _opened(path) as file:
        return any(_MARKS & set(item.attrs) for item in _members(file).values())


def open_plain(path: str) -> matlab.Roots:
    """A dataset in a group is named ``group.dataset``."""
    import h5py

    roots: matlab.Roots = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            roots[name.replace("/", ".")] = functools.partial(_leaf, item, False)

    _opened(path).visititems(visit)
    return roots


def open_v73(path: str) -> matlab.Roots:
    members = _members(_opened(path)).items()
    return {name: functools.partial(_node, item) for name, item in members if name[:1] != "#"}


def _node(item: Any, depth: int = 0) -> Node:
    import h5py

    def is_list(item: Any) -> bool:
        return isinstance(item, h5py.Dataset) and item.dtype == h5py.ref_dtype

    kind = item.attrs.get("MATLAB_class", "")
    kind = kind.decode(errors="replace") if isinstance(kind, bytes) else str(kind)
    if "MATLAB_sparse" in item.attrs or depth > MOST_DEPTH:
        return Leaf((), "a sparse matrix, or nested too deep")
    if item.attrs.get("MATLAB_empty"):
        return Leaf((), "empty")
    if kind not in ("", "cell", "struct") and (other := matlab.unusable(kind)):
        return Leaf((), other)
    if is_list(item):
        return [_node(item.file[one], depth + 1) for one in np.ravel(item[()])]
    if isinstance(item, h5py.Dataset):
        return _leaf(item, True)
    members = _members(item) if isinstance(item, h5py.Group) else {}
    fields = {name: _node(member, depth + 1) for name, member in members.items()}
    # In a struct array, each field is a list that has no class.
    if members and all(is_list(m) and "MATLAB_class" not in m.attrs for m in members.values()):
        return [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]
    return fields


def _leaf(item: Any, reverse: bool) -> Leaf:
    if item.shape is None:
        return Leaf((), "empty")
    if item.external or item.is_virtual:
        return Leaf((), "stored in another file")
    names = {name.lower(): name for name in item.dtype.names or ()}
    parts = next(([names[p] for p in pair] for pair in _PARTS if set(pair) == set(names)), [])
    if any(dtype.kind not in "iufc" for dtype in [item.dtype[p] for p in parts] or [item.dtype]):
        return Leaf((), f"of type {item.dtype}")

    def read() -> NDArray[Any]:
        array = np.asarray(item[()])
        array = array[parts[0]] + 1j * array[parts[1]] if parts else array
        return array.T if reverse else array

    return Leaf(item.shape[::-1] if reverse else item.shape, "", read)
