"""Training CEPNet."""

from cepfast._training.loop import Training, train

__all__ = ["Training", "train"]
