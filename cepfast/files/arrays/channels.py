"""From a user's file to channels in the library's axis order."""

import contextlib
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cepfast.arguments.arrays import mean_power
from cepfast.arguments.diagnosis import warn
from cepfast.arguments.limits import check_size, one_of, shown
from cepfast.files.arrays import formats, guessing, layout, variables
from cepfast.files.arrays.layout import LEADING, Axes
from cepfast.files.arrays.pool import Pool, normalized
from cepfast.files.atomic import FilePath

Note = Callable[[str], None]


@dataclass(frozen=True)
class Data:
    """``S`` is there if the file has an axis of subcarriers."""

    H: Tensor | Pool  # [*batch, S, Nu, Nt]
    s: Tensor | None  # [*batch, S, vectors, Nu], perhaps without its first axes
    axes: Axes  # as stored
    s_axes: Axes


def load(
    path: FilePath,
    *,
    variable: str | None = None,
    axes: str | Sequence[str] | None = None,
    users: int | None = None,
    normalize: str | None = None,
) -> Tensor:
    """The channels in a NumPy, MAT or HDF5 file, as ``cepfast precode`` reads them.

    Args:
        variable: its name, such as ``"H"``, ``"data.H"``, ``"H{2}"`` or ``"H_re,H_im"``.
        axes: a name for each stored axis, of ``batch``, ``subcarriers``, ``users``, ``antennas``,
            ``pool`` and ``parts``, as in ``"antennas,users,batch"``; or ``"sionna"`` or
            ``"deepmimo"``.
        users: the size of the groups that a pool makes, in file order.
        normalize: ``"users"`` or ``"channels"``, to give each of those unit mean power.

    Returns:
        ``[*batch, Nu, Nt]``, with any subcarriers as the last axis of the batch. A pool makes one
        axis of groups in place of the batch.
    """
    if isinstance(axes, (list, tuple)):
        axes = ",".join(map(str, axes))
    for name, value in (("variable", variable), ("axes", axes)):
        if not isinstance(value, (str, type(None))):
            raise TypeError(f"{name} must be text, not {shown(value)}")
    if normalize is not None:
        one_of("normalize", normalize, ("users", "channels"))
    doubts: list[str] = []
    try:
        H = read(
            os.fspath(path),
            note=lambda text: doubts.append(text) if text.startswith("Left out") else None,
            doubt=doubts.append,
            variable=variable,
            axes=axes,  # type: ignore[arg-type]
            users=users,
            normalize=normalize,
        ).H
    except (ValueError, TypeError) as error:
        raise type(error)(_as_keywords(str(error))) from None
    for text in doubts:
        warn(_as_keywords(text))
    return H.channels(H.in_order()) if isinstance(H, Pool) else H


def _as_keywords(message: str) -> str:
    """The reader's messages name the command's options."""
    message = re.sub(r"--axes ([a-z]+(?:,[a-z]+)+|sionna|deepmimo)", r'axes="\1"', message)
    message = re.sub(r"--h-var (NAME|REAL,IMAG)", r'variable="\1"', message)
    message = re.sub(r"--users (N|\d+)", r"users=\1", message).replace('" users=', '", users=')
    return (
        message.replace("--h-var", "variable").replace("--axes", "axes").replace("--users", "users")
    )


def read(
    path: str,
    *,
    note: Note,
    doubt: Note = warn,
    variable: str | None = None,
    axes: str | None = None,
    users: int | None = None,
    normalize: str | None = None,
    with_symbols: bool = False,
    s_variable: str | None = None,
    s_axes: str | None = None,
) -> Data:
    """``note`` is told how each array was read, and ``doubt`` what may be wrong with that."""
    contents = formats.inspect(path)
    channels = variables.channels_in(contents, variable)
    symbols = None
    # Symbols that will not be used can still settle the axis order.
    with contextlib.nullcontext() if with_symbols else contextlib.suppress(ValueError):
        symbols = variables.symbols_in(contents, s_variable, channels)
    order, settled = (
        (layout.given_axes(channels, axes), True)
        if axes
        else guessing.guess(contents, channels, symbols)
    )
    s = None
    s_order: Axes = ()
    if symbols is not None and with_symbols:
        s_order = layout.symbol_axes(channels, order, symbols, s_axes)
        stored = _array(contents, symbols, s_order, note)
        s = _tensor(stored, symbols, s_order, (*LEADING, "vectors", "users"))
        s = s if "vectors" in s_order else s.unsqueeze(-2)
    elif with_symbols and s_variable is None and len(contents.variables) > 1:
        note(f"No variable is named s among {contents.listing()}; --s-var would name one")

    stored = _array(contents, channels, order, note)
    if contents.kind == "HDF5" and formats.is_mat(path):
        doubt(
            f"{path} is plain HDF5 and no MAT file, so its axes are in the order that h5py shows. "
            "MATLAB shows the reverse: check --axes against that."
        )
    if not axes and (other := guessing.doubts(channels, stored, order, settled)):
        doubt(other)
    H = _tensor(stored, channels, order, (*LEADING, "pool", "users", "antennas"))
    band = (-3,) if "subcarriers" in order else ()
    powers = mean_power(H, (*band, -1))
    note(
        f"Mean power {powers.mean():.2g}, from {powers.min():.2g} to {powers.max():.2g} by user"
        + (f"; normalised by {normalize}" if normalize else "")
    )
    if normalize == "users":
        H = normalized(H, (*band, -1))
    if "pool" in order:
        rows = H.reshape(-1, *H.shape[-2 - len(band) :]).movedim(-2, 1)
        return Data(Pool(rows, users, normalize == "channels", note), s, order, s_order)
    if users not in (None, H.shape[-2]):
        raise ValueError(
            f"{channels} has {H.shape[-2]} users, not --users {users}; to make groups of "
            "them, call their axis 'pool' in --axes"
        )
    check_size(*H.shape[-2:])
    return Data(normalized(H, (*band, -2, -1)) if normalize == "channels" else H, s, order, s_order)


def _array(
    contents: formats.Contents, variable: formats.Variable, axes: Axes, note: Note
) -> formats.Array:
    array = contents.load(variable)
    if not (finite := np.isfinite(array)).all():
        index = np.unravel_index(finite.argmin(), array.shape)
        numbers = ", ".join(str(i + contents.from_matlab) for i in index)
        place = f"({numbers})" if contents.from_matlab else f"[{numbers}]"
        raise ValueError(
            f"{contents.path}: {variable.name}{place} is NaN or infinity; replace or drop it"
        )
    sizes = ", ".join(f"{length:,} {axis}" for length, axis in zip(array.shape, axes, strict=True))
    kind = "" if np.iscomplexobj(array) or "parts" in axes else "; it has no imaginary part"
    note(f"Read {variable.name} from {contents.path} ({contents.kind}) as {sizes}{kind}")
    return array


def _tensor(array: formats.Array, variable: formats.Variable, axes: Axes, order: Axes) -> Tensor:
    array = layout.in_order(array, axes, ("parts", *order))
    if "parts" in axes:
        array = variables.from_parts(array[0], array[1], f"the parts of {variable.name}")
    narrow = array.dtype.char in "efF"
    return torch.from_numpy(np.ascontiguousarray(array, np.complex64 if narrow else np.complex128))
