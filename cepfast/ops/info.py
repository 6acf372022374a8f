"""What this installation can do."""

from typing import Any

import torch

import cepfast
from cepfast.ops import extension


def info() -> dict[str, Any]:
    """Describe the build and the hardware that it will use.

    Returns:
        ``version`` and ``torch_version``; ``instruction_set`` (in use), ``instruction_sets``
        (usable here), ``threads`` and ``openmp``; ``cuda_compiled``, ``cuda_architectures``,
        ``cuda_usable``, and ``cuda_unusable_reason``, which is ``None`` if it is usable. Those
        two are for the current GPU.
    """
    native = extension.load()
    index = torch.cuda.current_device() if torch.cuda.is_initialized() else 0
    reason = extension.device_obstacle("cuda", index)
    if reason is None and not torch.cuda.is_available():
        reason = f"torch {torch.__version__} cannot use CUDA; install a CUDA build of torch"
    return {
        "version": cepfast.__version__,
        "torch_version": str(torch.__version__),
        "instruction_set": native.instruction_set,
        "instruction_sets": native.instruction_sets(),
        "threads": torch.get_num_threads(),
        "openmp": native.openmp,
        "cuda_compiled": bool(native.cuda_architectures),
        "cuda_architectures": native.cuda_architectures.split(),
        "cuda_usable": reason is None,
        "cuda_unusable_reason": reason,
    }
