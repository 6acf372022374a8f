"""Work that is shared between the processes of a ``torchrun`` launch."""

import atexit
import os
from collections import deque
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from cepfast.runs.devices import local_device

# If gloo's own thread is left to free the last tensor while Python exits, the process aborts.
_recent: deque[Any] = deque(maxlen=4)


def reducing_device() -> torch.device:
    """A group that was started with no back end has one only for the machine's accelerator."""
    kinds = [pair.partition(":")[0] for pair in dist.get_backend_config().split(",")]
    return local_device("cpu" if "cpu" in kinds else kinds[0])


class Processes:
    """The default process group, which is started on gloo if ``torchrun`` has not got one yet."""

    def __init__(self) -> None:
        launched = all(name in os.environ for name in ("RANK", "WORLD_SIZE", "MASTER_ADDR"))
        if launched and int(os.environ["WORLD_SIZE"]) > 1 and not dist.is_initialized():
            dist.init_process_group("gloo")
            atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
        joined = dist.is_available() and dist.is_initialized()
        self.rank = dist.get_rank() if joined else 0
        self.count = dist.get_world_size() if joined else 1

    def total(self, own: Tensor) -> Tensor:
        """The sum over the processes, on the CPU."""
        if self.count == 1:
            return own.cpu()
        summed = own.to(reducing_device(), copy=True)
        _recent.append(dist.all_reduce(summed, async_op=True))
        _recent[-1].wait()
        return summed.cpu()

    def gathered(self, own: Tensor) -> Tensor:
        """Each process's, along a new first axis."""
        places = own.new_zeros(self.count, *own.shape)
        places[self.rank] = own
        return self.total(places)

    def agree(self, value: int) -> bool:
        return bool((self.gathered(torch.tensor(value, device="cpu")) == value).all())
