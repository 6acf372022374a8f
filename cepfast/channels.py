"""Random channels and symbols, as tensors on the CPU.

``batch`` is a count or a shape. ``seed`` is an integer, a ``torch.Generator``, or ``None`` for
torch's global generator.
"""

from cepfast.link.models import multipath, rayleigh, symbols, tdl

__all__ = ["multipath", "rayleigh", "symbols", "tdl"]
