"""The native sum over the paths of a multipath channel."""

import torch
from torch import Tensor

from cepfast.ops import extension


def sum_paths(paths: Tensor, rows: Tensor) -> None:
    """Fill ``rows[r, n]`` with the sum over ``p`` of ``gain[p, r] rotor[p, r]^n``.

    ``paths`` is ``[4, p, r]``: the real and imaginary parts of the gains, then those of the
    rotors. Both tensors are contiguous.
    """
    sizes = (*paths.shape[1:], rows.shape[1])
    wide, threads = rows.dtype == torch.complex128, torch.get_num_threads()
    extension.load().sum_paths(paths.data_ptr(), rows.data_ptr(), *sizes, wide, threads)
