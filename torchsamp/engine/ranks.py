"""The processes that share a run, and the device of this one."""

import atexit
import os

import torch
import torch.distributed as dist
from torch import Tensor

from torchsamp.errors import InputError, first_line


def choose_device(name: str = "auto") -> torch.device:
    """The named device, or the best there is. Under torchrun, each rank takes a GPU of its own."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    if name == "cuda" and "LOCAL_RANK" in os.environ:
        name = f"cuda:{os.environ['LOCAL_RANK']}"
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"the device {name!r} cannot be used ({first_line(error)}). Try --device cpu.") from None
    return device


def wide_device(device: torch.device) -> torch.device:
    """Where sums in float64 are kept: on the device, unless it has no such type."""
    return torch.device("cpu") if device.type == "mps" else device


class Ranks:
    """Splits the replicas evenly over the ranks of torch.distributed, if there are several."""

    def __init__(self, replicas: int, device: torch.device) -> None:
        if int(os.environ.get("WORLD_SIZE", "1")) > 1 and not dist.is_initialized():
            if device.type == "cuda":
                torch.cuda.set_device(device)
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
            atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
        joined = dist.is_available() and dist.is_initialized()
        self.rank, self.size = (dist.get_rank(), dist.get_world_size()) if joined else (0, 1)
        if replicas < self.size:
            raise InputError(f"{self.size} ranks need at least as many replicas, and there are {replicas}.")
        self.replicas, self.device = replicas, wide_device(device)
        self.own = slice(replicas * self.rank // self.size, replicas * (self.rank + 1) // self.size)

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum over ranks, on the CPU. Every rank must call it."""
        return self._reduce(tensor, "SUM")

    def max(self, tensor: Tensor) -> Tensor:
        return self._reduce(tensor, "MAX")

    def gather(self, rows: Tensor, first: int | None = None) -> Tensor:
        """The rows of all replicas, or of the `first` so many, on the CPU."""
        count = min(first or self.replicas, self.replicas)
        if self.size == 1:
            return rows[:count].to("cpu", copy=True)
        whole = rows.new_zeros((count, *rows.shape[1:]))
        whole[self.own] = rows[: len(whole[self.own])]
        return self.sum(whole)

    def _reduce(self, tensor: Tensor, operation: str) -> Tensor:
        if self.size == 1:
            return tensor.to("cpu", copy=True)
        tensor = tensor.to(self.device, copy=True).contiguous()
        try:
            dist.all_reduce(tensor, getattr(dist.ReduceOp, operation))
        except RuntimeError as error:
            raise ConnectionError(f"another rank has stopped ({first_line(error)}).") from error
        return tensor.cpu()
