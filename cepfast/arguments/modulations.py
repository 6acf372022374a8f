"""The modulations by name, and the size of their decision regions."""

import math
from typing import Any

from cepfast.arguments.limits import one_of

BITS = {"bpsk": 1, "qpsk": 2, "8psk": 3, "16qam": 4, "16psk": 4, "64qam": 6, "256qam": 8}


def modulation_name(name: Any) -> str:
    plain = name.lower().replace("-", "") if isinstance(name, str) else name
    return one_of("modulation", plain, BITS)


def is_psk(name: str) -> bool:
    return name.endswith("psk")


def squared_margin(name: str) -> float:
    """From a symbol to its nearest decision boundary, at unit mean energy."""
    points = 2 ** BITS[name]
    return math.sin(math.pi / points) ** 2 if is_psk(name) else 1.5 / (points - 1)
