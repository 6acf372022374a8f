"""The public precoders."""

from cepfast._precoders.base import Precoder
from cepfast._precoders.cepnet import CEPNet
from cepfast._precoders.classic import ADMM, RMOCG, CrossEntropy, SequentialGD
from cepfast._precoders.methods import METHODS, precode, precoder_for

__all__ = [
    "ADMM",
    "METHODS",
    "RMOCG",
    "CEPNet",
    "CrossEntropy",
    "Precoder",
    "SequentialGD",
    "precode",
    "precoder_for",
]
