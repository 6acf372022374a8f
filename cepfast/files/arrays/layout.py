"""Works out what each axis of a stored array is. Where that is in doubt, it asks for an option."""

import itertools

import numpy as np

from cepfast.arguments.limits import MAX_ANTENNAS, MAX_USERS
from cepfast.files.arrays.formats import Array, Contents, Variable

Axes = tuple[str, ...]
Shape = tuple[int, ...]

_FEW = 256  # an axis longer than this is as likely to be a batch or a pool as to be the antennas


def _lengths(shape: Shape, axes: Axes, name: str) -> Shape:
    return tuple(length for length, axis in zip(shape, axes, strict=True) if axis == name)


def _parsed(text: str, option: str, variable: Variable, names: Axes) -> Axes:
    axes = tuple(text.lower().replace(",", " ").split())
    if not set(axes) <= set(names) or len(axes) != len(variable.shape):
        raise ValueError(
            f"{option} needs one of {', '.join(names)} for each of the {len(variable.shape)} axes "
            f"of {variable}, not {text!r}"
        )
    if any(axes.count(name) > 1 for name in names if name not in ("batch", "pool")):
        raise ValueError(f"{option} {text}: only batch and pool may be repeated")
    if _lengths(variable.shape, axes, "parts") not in ((), (2,)):
        raise ValueError(f"{option} {text}: the parts axis of {variable} must have length 2")
    return axes


def channel_axes(contents: Contents, H: Variable, s: Variable | None, given: str | None) -> Axes:
    if given:
        axes = _parsed(given, "--axes", H, ("batch", "users", "antennas", "pool", "parts"))
        if set(axes) - {"parts"} not in (
            {"users", "antennas"},
            {"users", "antennas", "batch"},
            {"pool", "antennas"},
        ):
            raise ValueError(f"--axes {given}: name antennas and users, or antennas and pool")
        return axes

    batch = ("batch",) * (len(H.shape) - 2)
    orders = (("users", "antennas"), ("antennas", "users"))
    candidates = dict.fromkeys(axes for core in orders for axes in (batch + core, core + batch))
    possible = [axes for axes in candidates if len(H.shape) >= 2 and _within_limits(H.shape, axes)]
    if s is not None:
        fitting = [axes for axes in possible if _fitting_symbol_axes(H.shape, axes, s.shape)]
        # Swapping the users with the batch fits as well, with more users than antennas as a rule.
        served = [a for a in fitting if H.shape[a.index("users")] <= H.shape[a.index("antennas")]]
        if len(served or fitting) == 1:
            return (served or fitting)[0]
        possible = fitting or possible
    usual = [axes for axes in possible if _is_usual(H.shape, axes, contents.from_matlab)]
    if len(usual) == 1:
        return usual[0]

    options = [f"--axes {','.join(axes)}" for axes in possible]
    if len(H.shape) == 2:
        options += ["--axes antennas,pool --users N", "--axes pool,antennas --users N"]
    raise ValueError(
        f"cannot tell the axis order of {H}; {contents.path} has {contents.listing()}. Give "
        + (" or ".join(options) or "--axes, with batch, users, antennas or pool for each axis")
    )


def _within_limits(shape: Shape, axes: Axes) -> bool:
    return shape[axes.index("users")] <= MAX_USERS and shape[axes.index("antennas")] <= MAX_ANTENNAS


def _is_usual(shape: Shape, axes: Axes, from_matlab: bool) -> bool:
    """Whether the format's own convention reads the array as an ordinary base station."""
    users, antennas = shape[axes.index("users")], shape[axes.index("antennas")]
    if not users < antennas <= _FEW:
        return False
    if from_matlab:
        return len(shape) == 3 and axes[-1] == "batch" and shape[-1] > antennas
    return axes[-2:] == ("users", "antennas")


def _fits(H: Shape, axes: Axes, s: Shape, s_axes: Axes) -> bool:
    batch = _lengths(s, s_axes, "batch")
    users = _lengths(s, s_axes, "users")
    return users == _lengths(H, axes, "users") and batch in ((), _lengths(H, axes, "batch"))


def _fitting_symbol_axes(H: Shape, axes: Axes, s: Shape) -> list[Axes]:
    """Symbols have the channels' batch at the same end, and perhaps many vectors for each."""
    batch = ("batch",) * axes.count("batch")
    ends = [axes[0] == "batch"] if batch else [True, False]
    found = []
    for first, leading in itertools.product(ends, (batch, (*batch, "vectors"))):
        found.append((*leading, "users") if first else ("users", *reversed(leading)))
    if len(s) == 1 or (len(s) == 2 and 1 in s):  # one vector for every channel
        found += [("users",), ("users", "vectors"), ("vectors", "users")]
    fitting = [a for a in dict.fromkeys(found) if len(a) == len(s) and _fits(H, axes, s, a)]
    return fitting[:1] if 1 in s else fitting


def symbol_axes(H: Variable, axes: Axes, s: Variable, given: str | None) -> Axes:
    if "pool" in axes:
        raise ValueError(f"{s} cannot go with groups from a pool; add --s-var none to draw symbols")
    if given:
        s_axes = _parsed(given, "--s-axes", s, ("batch", "vectors", "users", "parts"))
        if not _fits(H.shape, axes, s.shape, s_axes):
            raise ValueError(
                f"{s} as {given} does not match {H} as {','.join(axes)} in users or batch"
            )
        return s_axes
    fitting = _fitting_symbol_axes(H.shape, axes, s.shape)
    if len(fitting) != 1:
        raise ValueError(
            f"cannot tell how {s} goes with {H}, read as {','.join(axes)}. Give --s-axes, with "
            "users, batch or vectors for each axis; correct --axes; or draw others: --s-var none"
        )
    return fitting[0]


def arranged(array: Array, axes: Axes, order: Axes) -> Array:
    """``array`` with its ``axes`` put in ``order``. Axes of one name keep their own order."""
    left = list(enumerate(axes))
    moves = [left.pop([name for _, name in left].index(wanted))[0] for wanted in order]
    return np.transpose(array, moves)


def axes_like(axes: Axes, symbols: Axes, channels: Axes) -> Axes:
    """A result's ``axes``, in the order of the input's symbols, or else of its channels."""
    channels = tuple(axis for axis in channels if axis != "parts")
    if "pool" in channels:
        channels = (
            ("antennas", "users", "batch")
            if channels[0] == "antennas"
            else ("batch", "users", "antennas")
        )
    if set(axes) - {"antennas"} <= set(symbols):
        model = [
            axis for name in symbols for axis in ([name] if name != "users" else [name, "antennas"])
        ]
    else:
        # Vectors go between the batch and the rest.
        place = channels.count("batch") if channels[0] == "batch" else 2
        model = [*channels[:place], "vectors", *channels[place:]]
    return tuple(axis for axis in model if axis in axes)
