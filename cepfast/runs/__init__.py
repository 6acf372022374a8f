"""What long runs share: a progress bar, and the processes of ``torchrun``."""
