"""From a file and its options to channels in the library's axis order."""

import contextlib
import os
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cepfast._arrays import mean_power
from cepfast._limits import MAX_USERS, check_size, whole_number
from cepfast.cli import report
from cepfast.cli.data import formats, layout, variables
from cepfast.cli.data.layout import Axes
from cepfast.link.models import MODELS


@dataclass(frozen=True)
class Pool:
    """Users' channels, ``[pool, Nt]``, to be served ``size`` at a time."""

    rows: Tensor
    size: int
    normalize_groups: bool

    def in_order(self) -> Tensor:
        groups, left = divmod(len(self.rows), self.size)
        report.note(f"Made {groups:,} groups in file order, with {left} user(s) left over")
        return torch.arange(groups * self.size).view(groups, self.size)

    def at_random(self, groups: int, generator: torch.Generator) -> Tensor:
        """Floyd's algorithm: each group is a uniform choice of different users."""
        members = torch.empty(groups, self.size, dtype=torch.int64)
        for i, last in enumerate(range(len(self.rows) - self.size, len(self.rows))):
            choice = torch.randint(last + 1, (groups,), generator=generator)
            members[:, i] = torch.where((members[:, :i] == choice[:, None]).any(1), last, choice)
        return members

    def channels(self, members: Tensor) -> Tensor:
        H = self.rows[members]
        return _normalized(H, (-2, -1)) if self.normalize_groups else H

    def __call__(self, count: int, generator: torch.Generator) -> Tensor:
        return self.channels(self.at_random(count, generator))


@dataclass(frozen=True)
class Data:
    H: Tensor | Pool  # [*batch, Nu, Nt]
    s: Tensor | None  # [*batch, vectors, Nu] or [vectors, Nu]
    axes: Axes  # as stored
    s_axes: Axes


def channel_source(options: Namespace) -> Any:
    """What ``train`` and ``simulate`` take as their channels."""
    if options.channels not in MODELS:
        if not os.path.exists(options.channels):
            raise ValueError(f"{options.channels} is neither a file nor {' or '.join(MODELS)}")
        return read(options, with_symbols=False).H
    if options.h_var or options.axes or options.normalize:
        raise ValueError(
            f"--h-var, --axes and --normalize are for a file, not for {options.channels}"
        )
    return options.channels


def read(options: Namespace, with_symbols: bool) -> Data:
    contents = formats.inspect(options.channels)
    channels = variables.channels_in(contents, options.h_var)
    symbols = None
    # Symbols that will not be used can still settle the axis order.
    with contextlib.nullcontext() if with_symbols else contextlib.suppress(ValueError):
        symbols = variables.symbols_in(contents, getattr(options, "s_var", None), channels)
    axes = layout.channel_axes(contents, channels, symbols, options.axes)
    s = None
    s_axes: Axes = ()
    if symbols is not None and with_symbols:
        s_axes = layout.symbol_axes(channels, axes, symbols, options.s_axes)
        s = _tensor(contents, symbols, s_axes, ("batch", "vectors", "users"))
        s = s if "vectors" in s_axes else s.unsqueeze(-2)
    elif with_symbols and options.s_var is None and len(contents.variables) > 1:
        report.note(f"No variable is named s among {contents.listing()}; --s-var would name one")

    H = _tensor(contents, channels, axes, ("batch", "pool", "users", "antennas"))
    powers = mean_power(H, (-1,))
    report.note(
        f"Mean power {powers.mean():.2g}, from {powers.min():.2g} to {powers.max():.2g} by user"
        + (f"; normalised by {options.normalize}" if options.normalize else "")
    )
    if options.normalize == "users":
        H = _normalized(H, (-1,))
    if "pool" in axes:
        return Data(_pool(H.reshape(-1, H.shape[-1]), options), s, axes, s_axes)
    if options.users not in (None, H.shape[-2]):
        raise ValueError(
            f"{channels} has {H.shape[-2]} users, not --users {options.users}; to make groups of "
            "them, call their axis 'pool' in --axes"
        )
    check_size(*H.shape[-2:])
    return Data(_normalized(H, (-2, -1)) if options.normalize == "channels" else H, s, axes, s_axes)


def _pool(rows: Tensor, options: Namespace) -> Pool:
    if options.users is None:
        raise ValueError(f"a pool of {len(rows):,} users needs --users, the number served at once")
    size = whole_number("--users", options.users, 1, min(len(rows), MAX_USERS))
    check_size(size, rows.shape[-1])
    return Pool(rows, size, options.normalize == "channels")


def _tensor(
    contents: formats.Contents, variable: formats.Variable, axes: Axes, order: Axes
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
    report.note(f"Read {variable.name} from {contents.path} ({contents.kind}) as {sizes}{kind}")

    order = tuple(name for name in ("parts", *order) for _ in range(axes.count(name)))
    array = layout.arranged(array, axes, order)
    if "parts" in axes:
        array = variables.from_parts(array[0], array[1], f"the parts of {variable.name}")
    narrow = array.dtype.char in "efF"
    return torch.from_numpy(np.ascontiguousarray(array, np.complex64 if narrow else np.complex128))


def _normalized(H: Tensor, axes: tuple[int, ...]) -> Tensor:
    size = mean_power(H, axes).sqrt().to(H.real.dtype)
    return H / torch.where(size > 0, size, 1)
