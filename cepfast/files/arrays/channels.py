"""From a user's file to channels in the library's axis order."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cepfast.arguments.arrays import mean_power
from cepfast.arguments.diagnosis import blocked_users
from cepfast.arguments.limits import MAX_USERS, check_size, whole_number
from cepfast.files.arrays import formats, layout, variables
from cepfast.files.arrays.layout import Axes
from cepfast.files.arrays.pool import Pool, normalized

Note = Callable[[str], None]


@dataclass(frozen=True)
class Data:
    H: Tensor | Pool  # [*batch, Nu, Nt]
    s: Tensor | None  # [*batch, vectors, Nu] or [vectors, Nu]
    axes: Axes  # as stored
    s_axes: Axes


def read(
    path: str,
    *,
    note: Note,
    variable: str | None = None,
    axes: str | None = None,
    users: int | None = None,
    normalize: str | None = None,
    with_symbols: bool = False,
    s_variable: str | None = None,
    s_axes: str | None = None,
) -> Data:
    """``note`` is told how each array was read. The rest are the command's options."""
    contents = formats.inspect(path)
    channels = variables.channels_in(contents, variable)
    symbols = None
    # Symbols that will not be used can still settle the axis order.
    with contextlib.nullcontext() if with_symbols else contextlib.suppress(ValueError):
        symbols = variables.symbols_in(contents, s_variable, channels)
    order = layout.channel_axes(contents, channels, symbols, axes)
    s = None
    s_order: Axes = ()
    if symbols is not None and with_symbols:
        s_order = layout.symbol_axes(channels, order, symbols, s_axes)
        s = _tensor(contents, symbols, s_order, ("batch", "vectors", "users"), note)
        s = s if "vectors" in s_order else s.unsqueeze(-2)
    elif with_symbols and s_variable is None and len(contents.variables) > 1:
        note(f"No variable is named s among {contents.listing()}; --s-var would name one")

    H = _tensor(contents, channels, order, ("batch", "pool", "users", "antennas"), note)
    powers = mean_power(H, (-1,))
    note(
        f"Mean power {powers.mean():.2g}, from {powers.min():.2g} to {powers.max():.2g} by user"
        + (f"; normalised by {normalize}" if normalize else "")
    )
    if normalize == "users":
        H = normalized(H, (-1,))
    if "pool" in order:
        return Data(_pool(H.reshape(-1, H.shape[-1]), users, normalize, note), s, order, s_order)
    if users not in (None, H.shape[-2]):
        raise ValueError(
            f"{channels} has {H.shape[-2]} users, not --users {users}; to make groups of "
            "them, call their axis 'pool' in --axes"
        )
    check_size(*H.shape[-2:])
    return Data(normalized(H, (-2, -1)) if normalize == "channels" else H, s, order, s_order)


def _pool(rows: Tensor, users: int | None, normalize: str | None, note: Note) -> Pool:
    if users is None:
        raise ValueError(f"a pool of {len(rows):,} users needs --users, the number served at once")
    served = (~blocked_users(rows)).nonzero()[:, 0]
    if not len(served):
        raise ValueError(f"all {len(rows):,} users of the pool have all-zero rows; check the file")
    if blocked := len(rows) - len(served):
        note(f"Left out {blocked:,} of {len(rows):,} users, whose rows are all zero")
    size = whole_number("--users", users, 1, min(len(served), MAX_USERS))
    check_size(size, rows.shape[-1])
    return Pool(rows, served, size, normalize == "channels")


def _tensor(
    contents: formats.Contents, variable: formats.Variable, axes: Axes, order: Axes, note: Note
) -> Tensor:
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

    order = tuple(name for name in ("parts", *order) for _ in range(axes.count(name)))
    array = layout.arranged(array, axes, order)
    if "parts" in axes:
        array = variables.from_parts(array[0], array[1], f"the parts of {variable.name}")
    narrow = array.dtype.char in "efF"
    return torch.from_numpy(np.ascontiguousarray(array, np.complex64 if narrow else np.complex128))
