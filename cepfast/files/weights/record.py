"""What a weights file holds, in either format."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cepfast.arguments.limits import (
    MAX_ANTENNAS,
    MAX_UNITS,
    MAX_USERS,
    Normalize,
    normalize_option,
    shown,
)
from cepfast.files.atomic import FilePath

FORMAT_VERSION = 2  # the newest
NORMALIZE_CODES: tuple[Normalize, ...] = (False, True, "spectral")  # where only a number will do


def version_for(normalize: Normalize) -> int:
    """The oldest format that holds such weights, for any file that they are in."""
    return 2 if normalize == "spectral" else 1


@dataclass(frozen=True)
class Record:
    w_alpha: list[float]
    w_beta: list[float]
    normalize: Normalize
    bits: int  # of a weight: 32 or 64
    trained_for: dict[str, Any] | None

    def fields(self) -> dict[str, Any]:
        """The record with each weight in the fewest digits that restore it."""
        real = np.float32 if self.bits == 32 else np.float64
        return {
            "units": len(self.w_alpha),
            "normalize": self.normalize,
            "bits": self.bits,
            "trained_for": self.trained_for,
            "w_alpha": [float(str(real(weight))) for weight in self.w_alpha],
            "w_beta": [float(str(real(weight))) for weight in self.w_beta],
        }


def from_fields(path: FilePath, fields: dict[str, Any]) -> Record:
    def require(holds: bool, name: str, expected: str) -> None:
        if not holds:
            raise ValueError(f"{path}: {name} must be {expected}, not {shown(fields.get(name))}")

    def count(value: Any, most: int) -> bool:
        return type(value) in (int, float) and 1 <= value <= most and value % 1 == 0

    units, bits, size = fields.get("units"), fields.get("bits"), fields.get("trained_for")
    require(count(units, MAX_UNITS), "units", f"a whole number from 1 to {MAX_UNITS:,}")
    require(bits in (32, 64), "bits", "32 or 64")
    require(
        fields["normalize"] in (True, False, "spectral"),
        "normalize",
        'true or false, or "spectral"',
    )
    needed = version_for(fields["normalize"])
    require(
        fields.get("format_version", needed) >= needed,
        "format_version",
        f"{needed} for spectral weights",
    )
    if size is not None:
        require(
            isinstance(size, dict)
            and count(size.get("users"), MAX_USERS)
            and count(size.get("antennas"), MAX_ANTENNAS)
            and isinstance(size.get("channel"), str | None),
            "trained_for",
            "numbers of users and antennas and the name of a channel",
        )
        size = {
            "users": int(size["users"]),
            "antennas": int(size["antennas"]),
            "channel": size.get("channel"),
        }

    largest = float(np.finfo(np.float32 if bits == 32 else np.float64).max)
    for name in ("w_alpha", "w_beta"):
        weights = fields.get(name)
        if units == 1 and type(weights) in (int, float):  # as MATLAB's jsonencode writes it
            weights = fields[name] = [weights]
        require(isinstance(weights, list), name, "a list of numbers")
        if len(fields[name]) != units:
            raise ValueError(
                f"{path} has {len(fields[name])} values of {name} for {units:g} units; "
                "it may be cut short, so restore a copy"
            )
        for unit, weight in enumerate(fields[name]):
            if type(weight) not in (int, float) or not abs(weight) <= largest:
                raise ValueError(f"{path}: {name}[{unit}] is {shown(weight)}, not a finite number")
    return Record(
        w_alpha=[float(weight) for weight in fields["w_alpha"]],
        w_beta=[float(weight) for weight in fields["w_beta"]],
        normalize=normalize_option(fields["normalize"]),
        bits=int(fields["bits"]),
        trained_for=size,
    )
