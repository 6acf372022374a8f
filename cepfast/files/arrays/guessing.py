"""The axis order of channels that come without one, and the doubts that are left."""

import math

import numpy as np

from cepfast.arguments.limits import MAX_ANTENNAS, MAX_USERS
from cepfast.files.arrays.formats import Array, Contents, Variable
from cepfast.files.arrays.layout import NAMED, Axes, Shape, fitting_symbol_axes

_FEW = 256  # an axis longer than this is as likely to be a batch or a pool as to be the antennas
_MOST_RECEIVE_ANTENNAS = 8
# Neighbours are nearly equal from this correlation on. Antennas of an array have far less.
_NEARLY_EQUAL = 0.9
_SAMPLE = 2**20  # entries, on which that is judged


def guess(contents: Contents, H: Variable, s: Variable | None) -> tuple[Axes, bool]:
    """The order, and whether the symbols settled it."""
    batch = ("batch",) * (len(H.shape) - 2)
    orders = (("users", "antennas"), ("antennas", "users"))
    candidates = dict.fromkeys(axes for core in orders for axes in (batch + core, core + batch))
    possible = [axes for axes in candidates if len(H.shape) >= 2 and _within_limits(H.shape, axes)]
    if s is not None:
        fitting = [axes for axes in possible if fitting_symbol_axes(H.shape, axes, s.shape)]
        # Swapping the users with the batch fits as well, with more users than antennas as a rule.
        served = [a for a in fitting if H.shape[a.index("users")] <= H.shape[a.index("antennas")]]
        if len(served or fitting) == 1:
            return (served or fitting)[0], True
        possible = fitting or possible
    # Cells that each hold a matrix are stacked as NumPy would stack them.
    by_matlab = contents.from_matlab and not (H.stacked and len(H.shape) == 3)
    usual = [axes for axes in possible if _is_usual(H.shape, axes, by_matlab)]
    if len(usual) == 1:
        return usual[0], False

    options = [f"--axes {','.join(axes)}" for axes in possible]
    if len(H.shape) == 2:
        options += ["--axes antennas,pool --users N", "--axes pool,antennas --users N"]
    if len(H.shape) > 2 and H.shape[-1] == 2:
        options += [f"--axes {','.join((*batch[1:], *orders[0], 'parts'))}"]
    raise ValueError(
        f"cannot tell the axis order of {H}; {contents.path} has {contents.listing()}. Give "
        + (
            " or ".join(_other_layouts(H) + options)
            or "--axes, with batch, users, antennas or pool for each axis"
        )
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


def _other_layouts(H: Variable) -> list[str]:
    """The options for each common layout that an array of this shape may have."""
    found, shape = [], H.shape
    if H.stacked and len(shape) == 3 and shape[1] <= _MOST_RECEIVE_ANTENNAS:
        found.append("--axes users,users,antennas (if each cell is a user)")
    if len(shape) == len(NAMED["sionna"]) - 1:
        found.append(f"--axes sionna (which for its ray tracer is {','.join(NAMED['sionna'][1:])})")
    if len(shape) == len(NAMED["sionna"]):
        found.append(
            f"--axes sionna (which is {','.join(NAMED['sionna'])}; or, to keep receive antennas "
            "and stations apart, batch,users,batch,batch,antennas,batch,batch)"
        )
    if (
        len(shape) == 4
        and shape[0] > 1
        and shape[1] <= _MOST_RECEIVE_ANTENNAS
        and shape[2] > shape[1]
        and shape[2] >= 4
    ):
        found.append(f"--axes deepmimo --users N (which is {','.join(NAMED['deepmimo'])})")
    if (
        len(shape) >= 4
        and shape[-3] > 1
        and shape[-2] <= 4
        and math.prod(shape[-3:-1]) <= shape[-1]
    ):
        streams = ",".join(("batch",) * (len(shape) - 3) + ("users", "users", "antennas"))
        found.append(f"--axes {streams} (users with several receive antennas)")
    return found


def doubts(H: Variable, array: Array, axes: Axes, settled: bool) -> str:
    """Refuse a guess that the data contradict, and name any other layout that fits as well."""
    reading, others = f"{H} as {','.join(axes)}", [] if settled else _other_layouts(H)
    for name in ("users", "antennas") if H.shape[axes.index("users")] > 1 else ():
        if not settled and _are_copies(array, axes.index(name)):
            raise ValueError(
                f"cannot tell the axis order: read {reading}, the {name} are copies of each other "
                f"throughout. Give {' or '.join(others) or '--axes, with a name for each axis'}"
            )
    if not np.iscomplexobj(array) and "batch" in axes:
        for place, length in enumerate(H.shape):
            if length == 2 and (axes[place] == "batch" or not settled):
                rest = list(axes)
                rest.pop(place if axes[place] == "batch" else axes.index("batch"))
                rest.insert(place, "parts")
                others.insert(0, f"--axes {','.join(rest)} (if the axis of length 2 is I and Q)")
    if sign := _sign_of_a_band(array, axes, settled):
        finding, place = sign
        return (
            f"read {reading}, but {finding}. Another layout fits as well: "
            f"{' or '.join(others + _with_a_band(H.shape, place))}. An axis of time is a batch. "
            f"Give that, or --axes {','.join(axes)} to confirm this one."
        )
    if not others:
        return ""
    return (
        f"read {reading}, but another common layout fits as well: {' or '.join(others)}. Give "
        f"that, or --axes {','.join(axes)} to confirm this one."
    )


def _sign_of_a_band(array: Array, axes: Axes, settled: bool) -> tuple[str, int] | None:
    """What suggests that an axis is frequency or time, and that axis."""
    for name in ("antennas", "users"):
        if _changes_slowly(array, axes.index(name)):
            finding = f"neighbouring {name} are nearly equal, as subcarriers or time steps are"
            return finding, axes.index(name)
    users, antennas = (array.shape[axes.index(name)] for name in ("users", "antennas"))
    if 2 * users > antennas and not settled:
        return f"{users} users are many for {antennas} antennas", axes.index("antennas")
    return None


def _changes_slowly(array: Array, axis: int) -> bool:
    """Whether neighbours are nearly equal, but for a common turn, and more so than those far apart.

    Users who share a channel are alike throughout, and are not meant.
    """
    length = array.shape[axis]
    if length < 4:
        return False
    lines = np.moveaxis(array, axis, -1).reshape(-1, length)
    lines = lines[:: max(1, lines.size // _SAMPLE)].astype(np.complex128)
    lines = np.nan_to_num(lines / np.abs(lines).max(initial=1e-300))

    def difference(lag: int) -> float:
        one, other = lines[:, lag:], lines[:, :-lag]
        size = np.linalg.norm(one) * np.linalg.norm(other)
        return float(1 - abs(np.vdot(one, other)) / size) if size else 1.0

    return difference(1) < min(1 - _NEARLY_EQUAL, difference(length // 2) / 2 - 1e-9)


def _with_a_band(shape: Shape, band: int) -> list[str]:
    """The options that take this axis for subcarriers, with either end of the rest as antennas."""
    rest = [place for place in range(len(shape)) if place != band and shape[place] > 1]
    if len(rest) < 2:
        lone = ["antennas" if place in rest else "pool" for place in range(len(shape))]
        return [f"--axes {','.join(lone)} --users N"] if rest else []
    found = []
    for antennas, users in ((rest[-1], rest[-2]), (rest[0], rest[1])):
        for kind in ("pool", "users")[: 1 + (2 * shape[users] <= shape[antennas])]:
            names = ["batch" if kind == "users" else "pool"] * len(shape)
            names[band], names[antennas], names[users] = "subcarriers", "antennas", kind
            found.append(f"--axes {','.join(names)}" + " --users N" * (kind == "pool"))
    return found


def as_paths(H: Variable, delays: Variable, paths: int) -> str:
    """What to say of gains that have delays beside them, with their paths along this axis."""
    if len(H.shape) >= len(NAMED["sionna"]) - 1:
        names = ["sionna"]
    else:
        others = iter(["users", "antennas", *["batch"] * len(H.shape)])
        names = ["paths" if place == paths else next(others) for place in range(len(H.shape))]
    return (
        f"{H} has the delays {delays} beside it, so it looks like the gains of paths and not like "
        f"channel matrices. Say which axis the paths are, as in --axes {','.join(names)}, and give "
        "--subcarrier-spacing and --fft-size"
    )


def _are_copies(array: Array, axis: int) -> bool:
    slices = np.moveaxis(array, axis, 0)
    size = np.abs(slices[0]).max()
    return (
        len(slices) > 1
        and size > 0
        and all(np.abs(other - slices[0]).max() <= 1e-6 * size for other in slices[1:])
    )
