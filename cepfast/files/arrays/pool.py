"""Groups of users, made from a pool of their channels."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cepfast.arguments.arrays import mean_power


@dataclass(frozen=True)
class Pool:
    """Users' channels, ``[pool, Nt]``, to be served ``size`` at a time.

    A group is a list of row numbers, taken from ``served``.
    """

    rows: Tensor
    served: Tensor
    size: int
    normalize_groups: bool

    def in_order(self) -> Tensor:
        groups = len(self.served) // self.size
        return self.served[: groups * self.size].view(groups, self.size)

    def at_random(self, groups: int, generator: torch.Generator) -> Tensor:
        """Floyd's algorithm: each group is a uniform choice of different users."""
        members = torch.empty(groups, self.size, dtype=torch.int64)
        for i, last in enumerate(range(len(self.served) - self.size, len(self.served))):
            choice = torch.randint(last + 1, (groups,), generator=generator)
            members[:, i] = torch.where((members[:, :i] == choice[:, None]).any(1), last, choice)
        return self.served[members]

    def channels(self, members: Tensor) -> Tensor:
        H = self.rows[members]
        return normalized(H, (-2, -1)) if self.normalize_groups else H

    def __call__(self, count: int, generator: torch.Generator) -> Tensor:
        return self.channels(self.at_random(count, generator))


def normalized(H: Tensor, axes: tuple[int, ...]) -> Tensor:
    size = mean_power(H, axes).sqrt().to(H.real.dtype)
    return H / torch.where(size > 0, size, 1)
