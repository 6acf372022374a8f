"""The two .mat formats: v5 through scipy, and v7.3 through h5py."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

# A variable's name, its shape as MATLAB shows it, and what it is if not an array of numbers.
Entry = tuple[str, tuple[int, ...], str]

_NUMBERS = {"double", "single", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}


def _unusable(matlab_class: str) -> str:
    if matlab_class == "struct":
        return "a struct: save its fields with save -struct"
    return "" if matlab_class in _NUMBERS else f"a {matlab_class} array"


def list_v5(path: str) -> list[Entry]:
    import scipy.io

    _check_length(path)
    found = scipy.io.whosmat(path, appendmat=False)
    return [(name, tuple(map(int, shape)), _unusable(kind)) for name, shape, kind in found]


def read_v5(path: str, name: str) -> NDArray[Any]:
    import scipy.io

    return scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name]


def _check_length(path: str) -> None:
    """scipy lists a file that is cut short as if it ended there, and ``s`` may be what is lost."""
    length, position = os.path.getsize(path), 128
    with open(path, "rb") as file:
        little = file.read(position)[126:] == b"IM"
        while position < length:
            file.seek(position + 4)
            position += 8 + int.from_bytes(file.read(4), "little" if little else "big")
    if position != length:
        raise EOFError("it ends inside a variable")


def list_v73(path: str) -> list[Entry]:
    import h5py

    entries = []

    def visit(name: str, item: Any) -> None:
        if name.startswith("#") or not isinstance(item, h5py.Dataset):
            return
        kind = item.attrs.get("MATLAB_class", "double")
        unusable = _unusable(kind.decode() if isinstance(kind, bytes) else str(kind))
        if item.dtype.kind not in "iufc" and set(item.dtype.names or ()) != {"real", "imag"}:
            unusable = unusable or f"of type {item.dtype}"
        if item.attrs.get("MATLAB_empty") or item.shape is None:
            unusable = "empty"
        if "MATLAB_sparse" in item.parent.attrs or item.external or item.is_virtual:
            unusable = "sparse, or stored in another file"
        entries.append((name.replace("/", "."), (item.shape or ())[::-1], unusable))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return entries


def read_v73(path: str, name: str) -> NDArray[Any]:
    import h5py

    with h5py.File(path, "r") as file:
        array = np.asarray(file[name if name in file else name.replace(".", "/")][()])
    if array.dtype.names:
        array = array["real"] + 1j * array["imag"]
    return array.T
