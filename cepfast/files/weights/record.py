"""What a weights file holds, in either format."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cepfast.arguments.limits import MAX_ANTENNAS, MAX_UNITS, MAX_USERS
from cepfast.files.atomic import FilePath

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Record:
    w_alpha: list[float]
    w_beta: list[float]
    normalize: bool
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
            raise ValueError(f"{path}: {name} must be {expected}, not {fields.get(name)!r:.60}")

    def count(value: Any, most: int) -> bool:
        return type(value) in (int, float) and 1 <= value <= most and value % 1 == 0

    units, bits, size = fields.get("units"), fields.get("bits"), fields.get("trained_for")
    require(count(units, MAX_UNITS), "units", f"a whole number from 1 to {MAX_UNITS:,}")
    require(bits in (32, 64), "bits", "32 or 64")
    require(fields["normalize"] in (True, False), "normalize", "true or false")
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
                raise ValueError(f"{path}: {name}[{unit}] is {weight!r:.60}, not a finite number")
    return Record(
        w_alpha=[float(weight) for weight in fields["w_alpha"]],
        w_beta=[float(weight) for weight in fields["w_beta"]],
        normalize=bool(fields["normalize"]),
        bits=int(fields["bits"]),
        trained_for=size,
    )
