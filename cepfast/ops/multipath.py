"""The sum over the paths of a multipath channel."""

import torch
from torch import Tensor

from cepfast.ops import extension


def sum_paths(paths: Tensor, rows: Tensor) -> None:
    """Fill ``rows[r, n]`` with the sum over ``p`` of ``gain[p, r] rotor[p, r]^n``.

    ``paths`` is ``[4, p, r]``: the real and imaginary parts of the gains, then those of the
    rotors. Both tensors are contiguous.
    """
    if not rows.is_cpu:
        return sum_paths_in_torch(paths, rows)
    sizes = (*paths.shape[1:], rows.shape[1])
    wide, threads = rows.dtype == torch.complex128, torch.get_num_threads()
    extension.load().sum_paths(paths.data_ptr(), rows.data_ptr(), *sizes, wide, threads)


def sum_paths_in_torch(paths: Tensor, rows: Tensor) -> None:
    n = torch.arange(rows.shape[1], device=rows.device)
    gains, angles = torch.complex(paths[0], paths[1]), torch.atan2(paths[3], paths[2])
    rows.zero_()
    for gain, angle in zip(gains, angles, strict=True):
        rows.addcmul_(gain[:, None], torch.exp(1j * (angle[:, None] * n)))
