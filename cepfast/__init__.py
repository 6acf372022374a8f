"""Constant-envelope precoding for massive multiuser MIMO.

The names in ``__all__`` are the public interface; the modules behind them are private. Each name
is imported on first use, so that ``cepfast --help`` does not wait for torch.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

__version__ = "0.1.0"

__all__ = [
    "ADMM",
    "RMOCG",
    "CEPNet",
    "CrossEntropy",
    "SequentialGD",
    "channels",
    "choose_gain",
    "info",
    "mui",
    "mui_lower_bound",
    "precode",
    "simulate",
    "train",
]

if _TYPE_CHECKING:
    from cepfast import channels
    from cepfast._gain import choose_gain
    from cepfast._info import info
    from cepfast._mui import mui, mui_lower_bound
    from cepfast._precoders import ADMM, RMOCG, CEPNet, CrossEntropy, SequentialGD, precode
    from cepfast._training import train
    from cepfast.link.simulation import simulate
else:
    _MODULES = {
        "choose_gain": "_gain",
        "info": "_info",
        "mui": "_mui",
        "mui_lower_bound": "_mui",
        "simulate": "link.simulation",
        "train": "_training",
    }

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'cepfast' has no attribute {name!r}")
        if name == "channels":
            return _import_module("cepfast.channels")
        module = _import_module(f"cepfast.{_MODULES.get(name, '_precoders')}")
        globals()[name] = getattr(module, name)
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
