"""The GPU's back end, with a thread to each replica, and a stand-in that runs the same source on the host."""

import ctypes
import sys
from collections.abc import Callable

import torch

from torchsamp.fusion.devices import cuda_driver, native, nvrtc
from torchsamp.fusion.devices.native import Announce, Launch
from torchsamp.fusion.graph import Unsupported
from torchsamp.fusion.printing.cpp import Dialect, headers
from torchsamp.fusion.printing.operations import HEADERS

#: The threads in a block. They share nothing, so small blocks are best: they spread a small batch widely.
BLOCK = 64
#: The threads that a multiprocessor holds when each takes all 255 registers, as a step's threads do.
RESIDENT = 256
#: On the host, a longer source takes more time to optimise than a check then saves.
_OPTIMISED_LINES = 5000


def replicas_to_fill(device: torch.device) -> int:
    """The batch that gives each multiprocessor of a GPU as many replicas as it holds at once."""
    return torch.cuda.get_device_properties(device).multi_processor_count * RESIDENT


class _Threads:
    """The source, the memory and the grid, which a GPU and its stand-in have in common."""

    dialect = Dialect(
        "cuda",
        f"#define BLOCK {BLOCK}\n#define RESIDENT {RESIDENT}\n"
        + headers("scalars.h", HEADERS[-1], "call.h", "threads.h"),
        most_written_out=25_000,
        part_lines=sys.maxsize,  # only within one function does NVRTC turn slots into registers
        most_rolled=25_000,
    )

    def memory(self, slots: int, rolled: bool, word: int, replicas: int) -> int:
        """The bytes that a launch works in. A step that is written out keeps its slots in registers."""
        return slots * word * BLOCK * _blocks(replicas) if rolled else 0

    def load(self, source: str, announce: Announce) -> Launch:
        start = self._starter(source, announce)

        def launch(call: int, replicas: int) -> None:
            parameters = (ctypes.c_void_p * 1)(call)
            start(_blocks(replicas), BLOCK, ctypes.addressof(parameters))

        return launch

    def _starter(self, source: str, announce: Announce) -> Callable[[int, int, int], None]:
        """A function of the blocks, the threads in each, and the address of the pointers to the arguments."""
        raise NotImplementedError


def _blocks(replicas: int) -> int:
    return -(-replicas // BLOCK)


class Gpu(_Threads):
    """Launches on PyTorch's current stream of the device, so that a launch can be captured in a CUDA graph."""

    def __init__(self, device: torch.device) -> None:
        if torch.version.hip:
            raise Unsupported("this PyTorch is for ROCm, and fused kernels are for NVIDIA's GPUs")
        if sys.platform == "win32":
            raise Unsupported("fused kernels are not built on Windows. Use WSL")
        self.index = torch.cuda.current_device() if device.index is None else device.index
        major, minor = torch.cuda.get_device_capability(self.index)
        self.architecture = 10 * major + minor
        nvrtc.target_for(self.architecture)

    def _starter(self, source: str, announce: Announce) -> Callable[[int, int, int], None]:
        function = cuda_driver.load(nvrtc.build(source, self.architecture, announce).image, self.index)

        def start(blocks: int, threads: int, parameters: int) -> None:
            stream = torch.cuda.current_stream(self.index).cuda_stream
            cuda_driver.launch(function, self.index, blocks, threads, stream, parameters)

        return start


class GpuOnHost(_Threads):
    """Builds the CUDA source with the host's compiler, and plays its threads one after another.

    Attributes:
        built: what each kernel so far would take of a GPU of `architecture`, if one is given.
        launches: how many there were.
    """

    def __init__(self, architecture: int | None) -> None:
        native.require_compiler()
        self.architecture, self.launches = architecture, 0
        self.built: list[nvrtc.Usage] = []

    def _starter(self, source: str, announce: Announce) -> Callable[[int, int, int], None]:
        if self.architecture:
            self.built.append(nvrtc.build(source, self.architecture, announce).usage)
        effort = "-O1" if source.count("\n") < _OPTIMISED_LINES else "-O0"
        play = native.library(host_source(source), announce, (effort, "-fno-schedule-insns")).launch
        play.argtypes, play.restype = [ctypes.c_uint, ctypes.c_uint, ctypes.c_void_p], None

        def start(blocks: int, threads: int, parameters: int) -> None:
            self.launches += 1
            play(blocks, threads, parameters)

        return start


def host_source(source: str) -> str:
    return f"{headers('on_host.h')}\n{source}\nLAUNCH_ON_HOST\n"
