"""Finds the channels and the symbols among a file's variables."""

import functools
import re
from dataclasses import replace

import numpy as np

from cepfast.files.arrays.formats import Array, Contents, Variable
from cepfast.files.arrays.isolation import Misread
from cepfast.files.arrays.tree import ELSEWHERE

_CHANNEL_NAMES = ("h", "channel", "channels", "chan", "csi")
_SYMBOL_NAMES = ("s", "symbols", "sym")
_DELAY_NAMES = ("tau", "taus", "delay", "delays", "path_delay", "path_delays", "pathdelays", "toa")
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))


def channels_in(contents: Contents, wanted: str | None) -> Variable:
    if wanted:
        return _named(contents, wanted, "--h-var")
    variables = _paired(contents.variables)
    matrices = [
        variable
        for variable in variables
        if not variable.unusable
        and _field(variable) not in _SYMBOL_NAMES
        and sum(length > 1 for length in variable.shape) >= 2
    ]
    links = [variable for variable in variables if variable.unusable.startswith(ELSEWHERE)]
    matrices = [matrix for matrix in matrices if _field(matrix) not in _DELAY_NAMES] or matrices
    found = (
        _by_name(variables, _CHANNEL_NAMES)
        or [variable for variable in matrices + links if is_named_as_channels(variable)]
        or [variable for variable in matrices if not variable.nested]
        or matrices
    )
    return _only(contents, found, "the channels", "--h-var")


def is_named_as_channels(variable: Variable) -> bool:
    return _field(variable) in _CHANNEL_NAMES


def likely_delays(contents: Contents, gains: Variable) -> list[Variable]:
    """Those that are named as delays are; the ones beside ``gains``, if there are any."""
    found = [v for v in contents.variables if _field(v) in _DELAY_NAMES and v.name != gains.name]
    home = _stem(gains.name).rpartition(".")[0]
    return [v for v in found if _stem(v.name).rpartition(".")[0] == home] or found


def delays_in(contents: Contents, wanted: str | None, gains: Variable) -> Variable:
    if wanted:
        return _named(contents, wanted, "--delays")
    return _only(contents, likely_delays(contents, gains), "the delays", "--delays")


def symbols_in(contents: Contents, wanted: str | None, channels: Variable) -> Variable | None:
    if wanted:
        return None if wanted == "none" else _named(contents, wanted, "--s-var")
    variables = [
        variable for variable in _paired(contents.variables) if variable.name != channels.name
    ]
    home = _stem(channels.name).rpartition(".")[0]
    beside = _by_name(variables, tuple(f"{home}.{name}" for name in _SYMBOL_NAMES))
    found = beside or _by_name(variables, _SYMBOL_NAMES)
    return _only(contents, found, "the symbols", "--s-var") if found else None


def _field(variable: Variable) -> str:
    return _stem(variable.name).rpartition(".")[2]


def _only(contents: Contents, found: list[Variable], what: str, option: str) -> Variable:
    # An array with several names counts once, under the shortest.
    by_length = sorted(found, key=lambda variable: -len(variable.name))
    found = list({variable.identity or variable.name: variable for variable in by_length}.values())
    if len(found) != 1:
        raise ValueError(
            f"cannot tell which variable holds {what}: {contents.path} has {contents.listing()}. "
            f"Name it with {option} NAME" + f", or {option} REAL,IMAG" * (option != "--delays")
        )
    if found[0].unusable or 0 in found[0].shape:
        raise ValueError(
            f"{contents.path}: {found[0]} cannot hold {what}. Name an array of numbers with "
            f"{option}; the file has {contents.listing()}"
        )
    return found[0]


def _named(contents: Contents, wanted: str, option: str) -> Variable:
    parts = []
    for name in map(str.strip, wanted.split(",", 1)):
        variables, name = contents.variables, name if name[:1] != "/" else name[1:]
        name = name if any(v.name == name for v in variables) else name.replace("/", ".")
        found = [variable for variable in variables if variable.name == name]
        found = found or _by_name(variables, (name.lower(),))
        found = found or [picked for picked in [contents.pick(name)] if picked]
        if not found:
            raise ValueError(
                f"{option}: no {name!r} in {contents.path}, which has {contents.listing()}"
            )
        parts.append(_only(contents, found, repr(name), option))
    if len(parts) == 2 and parts[0].shape != parts[1].shape:
        raise ValueError(f"{option}: the parts {parts[0]} and {parts[1]} differ in shape")
    return parts[0] if len(parts) == 1 else _joined(*parts)


def _by_name(variables: list[Variable], names: tuple[str, ...]) -> list[Variable]:
    return [variable for variable in variables if _stem(variable.name) in names]


def _stem(name: str) -> str:
    """The name in lower case; for a pair of parts, what their names have in common."""
    if "," not in name:
        return name.lower()
    real, imaginary = name.lower().split(",", 1)
    return _common_stem(real, imaginary) or ""


def _common_stem(real: str, imaginary: str) -> str | None:
    home, dot, field = real.rpartition(".")
    if dot and imaginary.startswith(home + dot):
        stem = _common_stem(field, imaginary[len(home) + 1 :])
        return stem if stem is None else f"{home}.{stem}".rstrip(".")
    for real_mark, imaginary_mark in _PARTS:
        for pattern in (r"(.*?)[_.]?{}", r"{}[_.]?(.*)"):
            first = re.fullmatch(pattern.format(real_mark), real)
            second = re.fullmatch(pattern.format(imaginary_mark), imaginary)
            if second and second[1] == (first[1] if first else real):
                return second[1]
    return None


def _paired(variables: list[Variable]) -> list[Variable]:
    """The variables, with such as ``H_re`` and ``H_im`` joined into one."""
    joined = list(variables)
    for real in variables[:200]:
        for imaginary in variables[:200]:
            if (
                real is not imaginary
                and real.shape == imaginary.shape
                and not (real.unusable or imaginary.unusable)
                and _common_stem(real.name.lower(), imaginary.name.lower()) is not None
            ):
                joined = [variable for variable in joined if variable not in (real, imaginary)]
                joined.append(_joined(real, imaginary))
    return joined


def _joined(real: Variable, imaginary: Variable) -> Variable:
    read = functools.partial(_read_parts, real, imaginary)
    return replace(real, name=f"{real.name},{imaginary.name}", read=read)


def _read_parts(real: Variable, imaginary: Variable) -> Array:
    return from_parts(real.read(), imaginary.read(), f"{real.name} and {imaginary.name}")


def from_parts(real: Array, imaginary: Array, names: str) -> Array:
    if np.iscomplexobj(real) or np.iscomplexobj(imaginary):
        raise Misread(f"{names} are complex already, so they are not parts; name one variable")
    return real + 1j * imaginary
