"""Reads the arrays in .npy, .npz and .mat files, never from a pickle, and writes results."""

import contextlib
import functools
import json
import math
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from cepfast.arguments.limits import check_memory
from cepfast.files import atomic
from cepfast.files.arrays import matlab
from cepfast.files.arrays.isolation import isolated

Array = NDArray[Any]


class Misread(ValueError):
    """A file is whole, but is not what it was taken for."""


@dataclass(frozen=True)
class Variable:
    """An array that has not been read yet. ``shape`` is as its maker saw it."""

    name: str
    shape: tuple[int, ...]
    read: Callable[[], Array]
    unusable: str = ""  # what it is, if it is not an array of numbers

    def __str__(self) -> str:
        shape = "x".join(map(str, self.shape))
        return f"{self.name} ({self.unusable or shape or 'scalar'})"


@dataclass(frozen=True)
class Contents:
    path: str
    kind: str
    variables: list[Variable]

    @property
    def from_matlab(self) -> bool:
        return self.kind.startswith("MAT")

    def listing(self) -> str:
        more = f" and {len(self.variables) - 20} more" if len(self.variables) > 20 else ""
        return (", ".join(map(str, self.variables[:20])) or "no variables") + more

    def load(self, variable: Variable) -> Array:
        # Room for the array as it is stored, and as complex128 in another order.
        size = 32 * math.prod(variable.shape)
        check_memory(f"{self.path}: {variable}", size, "save a part of it in a file of its own")
        with _reading(self.path):
            return variable.read()


@contextlib.contextmanager
def _reading(path: str) -> Iterator[None]:
    """The libraries raise all manner of errors for a damaged file, and warn for some."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", module="scipy")
            yield
    except Misread:
        raise
    except MemoryError:
        raise MemoryError(f"{path} does not fit in memory, or is damaged") from None
    except Exception as error:
        cause = str(error)[:120] or type(error).__name__
        raise ValueError(
            f"{path} is cut short or damaged ({cause}); copy or save it again"
        ) from None


def inspect(path: str) -> Contents:
    """The file's variables. Its first bytes tell its format, whatever it is named."""
    with open(path, "rb") as file:
        head = file.read(520)
    lister: Callable[[str], list[Variable]]
    if head.startswith(b"\x93NUMPY"):
        kind, lister = "NumPy .npy", _list_npy
    elif head.startswith(b"PK"):
        kind, lister = "NumPy .npz", _list_npz
    elif head.startswith((b"MATLAB 7.3", b"\x89HDF")) or head.startswith(b"\x89HDF", 512):
        kind, lister = "MAT v7.3", functools.partial(_list_mat, matlab.list_v73, matlab.read_v73)
    elif head.startswith(b"MATLAB") or head[126:128] in (b"IM", b"MI"):
        kind, lister = "MAT v5", functools.partial(_list_mat, matlab.list_v5, matlab.read_v5)
    else:
        raise ValueError(
            f"{path} is {'not a .npy, .npz or .mat file' if head else 'empty'}; save the array "
            "with numpy.savez, or with MATLAB's or Octave's save -v7"
        )
    if kind == "MAT v7.3" and not is_mat(path):
        raise ValueError(
            f"{path} is HDF5, which has no set axis order; if MATLAB wrote it, name it .mat"
        )
    with _reading(path):
        return Contents(path, kind, lister(path))


def _from_header(name: str, file: IO[bytes], read: Callable[[], Array]) -> Variable:
    npy = np.lib.format
    version = npy.read_magic(file)
    shape, _, dtype = (npy.read_array_header_1_0 if version[0] == 1 else npy.read_array_header_2_0)(
        file
    )
    other = "pickled objects, which are never loaded" if dtype.hasobject else f"of type {dtype}"
    return Variable(name, shape, read, "" if dtype.kind in "iufc" else other)


def _list_npy(path: str) -> list[Variable]:
    with open(path, "rb") as file:
        return [_from_header("H", file, lambda: np.load(path, allow_pickle=False))]


def _list_npz(path: str) -> list[Variable]:
    def read(member: str) -> Array:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    variables = []
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            reader = functools.partial(read, member)
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    variables.append(_from_header(member[:-4], file, reader))
            else:
                variables.append(Variable(member, (), reader, "not an array"))
    return variables


def _list_mat(
    entries: Callable[[str], list[matlab.Entry]], read: Callable[[str, str], Array], path: str
) -> list[Variable]:
    def reader(name: str) -> Callable[[], Array]:
        return lambda: isolated(lambda: read(path, name))

    listing = json.loads(isolated(lambda: np.array(json.dumps(entries(path)))).item())
    return [Variable(name, tuple(shape), reader(name), other) for name, shape, other in listing]


def is_mat(path: str) -> bool:
    return Path(path).suffix.lower() == ".mat"


def check_output(path: str) -> None:
    if Path(path).suffix.lower() not in (".mat", ".npz"):
        raise ValueError(f"{path}: the output holds several arrays, so name it .npz or .mat")


def write(path: str, contents: dict[str, Any]) -> None:
    with atomic.atomically(path) as file:
        if not is_mat(path):
            return np.savez(file, **contents)
        import scipy.io

        if any(np.asarray(value).nbytes >= 2**31 for value in contents.values()):
            raise ValueError(f"{path}: a .mat file holds arrays of up to 2 GB; name it .npz")
        scipy.io.savemat(file, contents)
