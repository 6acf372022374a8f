from cepfast.training.loop import Training

__all__ = ["Training"]
