"""The GPU's back end, and a stand-in that runs the same source on the host.

A step that is mostly loops has a block of threads to each replica. Any other has one thread to each.
"""

import ctypes
import sys
from collections.abc import Callable

import torch

from torchsamp.fusion.devices import cuda_driver, native, nvrtc
from torchsamp.fusion.devices.native import Announce, Launch, headers
from torchsamp.fusion.graph import Unsupported
from torchsamp.fusion.printing.source import Printed, Sizes
from torchsamp.fusion.printing.step_text import Dialect

#: The threads in a block if each has a replica. They share nothing, and small blocks spread a small batch widely.
BLOCK = 64
#: The threads that a multiprocessor holds when each takes all 255 registers, as a step's threads may.
RESIDENT = 256
#: The instructions on a thread's path through one launch. At 10 cycles each and 1 GHz they take 0.2 s, where a
#: display's watchdog ends a launch after 2 s. In float64 a consumer's card is some eight times slower still.
MAX_LAUNCH_PATH, DOUBLE_SLOWDOWN = 20_000_000, 8
#: The numbers of threads that may share a replica: whole warps.
TEAMS = 32, 64, 96, 128, 256
#: The shared memory that a block may ask for, by architecture. Other cards allow 99 kB, or 48 before sm_70.
SHARED_KB = {70: 96, 75: 64, 80: 163, 90: 227, 100: 227}
#: On the host, a longer source takes more time to optimise than a check then saves.
_OPTIMISED_LINES = 5000


def replicas_to_fill(device: torch.device, team: int = 1) -> int:
    """The batch that gives each multiprocessor of a GPU as many replicas as it holds at once."""
    return torch.cuda.get_device_properties(device).multi_processor_count * (RESIDENT // team)


def expected_team(coordinates: int) -> int:
    """Before a step is compiled. A round of the loop over all pairs has work for half the atoms."""
    return next((team for team in TEAMS if 6 * team >= coordinates), TEAMS[-1])


class _Threads:
    """The source, the memory and the grid, which a GPU and its stand-in have in common."""

    dialect = Dialect(
        "cuda",
        f"#define BLOCK (TEAM > 1 ? TEAM : {BLOCK})\n#define RESIDENT {RESIDENT}\n"
        + headers("scalars.h", "special.h", "call.h", "threads.h"),
        written_out=20_000,  # the dimer's step, which fits a thread's registers, but not the dipeptide's
        part_lines=sys.maxsize,  # only within one function does NVRTC turn slots into registers
        slot_units=1,
        teams=TEAMS,
    )
    architecture, multiprocessors = 80, 1

    @property
    def _max_shared_bytes(self) -> int:
        return 1024 * SHARED_KB.get(self.architecture, 99 if self.architecture > 70 else 48)

    def shared_bytes(self, sizes: Sizes) -> int:
        """What a team's memory takes of shared memory, or 0 if it does not fit there beside the threads' totals."""
        fits = (sizes.slots + sizes.team) * sizes.word <= self._max_shared_bytes
        return sizes.slots * sizes.word if fits and sizes.team > 1 else 0

    def memory(self, sizes: Sizes, replicas: int) -> int:
        """The bytes of global memory that a launch works in. A lone thread keeps its slots in registers."""
        return 0 if sizes.team == 1 or self.shared_bytes(sizes) else sizes.slots * sizes.word * replicas

    def max_steps(self, sizes: Sizes, replicas: int) -> int:
        """Of one launch. Replicas beyond those that the device holds at once wait for their turn."""
        blocks = RESIDENT // sizes.team
        if shared := self.shared_bytes(sizes):
            blocks = min(blocks, self._max_shared_bytes // shared)
        turns = -(-replicas // (self.multiprocessors * blocks))
        slowdown = DOUBLE_SLOWDOWN if sizes.word == 8 else 1
        return max(1, MAX_LAUNCH_PATH // max(1, turns * sizes.longest_path * slowdown))

    def load(self, printed: Printed, announce: Announce) -> Launch:
        if self.shared_bytes(printed.sizes):
            printed = printed._replace(source=f"#define ON_CHIP\n{printed.source}")
        start, team = self._starter(printed, announce), printed.sizes.team

        def launch(call: int, replicas: int) -> None:
            parameters = (ctypes.c_void_p * 1)(call)
            blocks, threads = (replicas, team) if team > 1 else (-(-replicas // BLOCK), BLOCK)
            start(blocks, threads, ctypes.addressof(parameters))

        return launch

    def _starter(self, printed: Printed, announce: Announce) -> Callable[[int, int, int], None]:
        """A function of the blocks, the threads in each, and the address of the pointers to the arguments."""
        raise NotImplementedError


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
        self.multiprocessors = torch.cuda.get_device_properties(self.index).multi_processor_count
        nvrtc.target_for(self.architecture)

    def _starter(self, printed: Printed, announce: Announce) -> Callable[[int, int, int], None]:
        image, shared = nvrtc.build(printed.source, self.architecture, announce).image, self.shared_bytes(printed.sizes)
        function = cuda_driver.load(image, self.index, shared)

        def start(blocks: int, threads: int, parameters: int) -> None:
            stream = torch.cuda.current_stream(self.index).cuda_stream
            cuda_driver.launch(function, self.index, blocks, threads, shared, stream, parameters)

        return start


class GpuOnHost(_Threads):
    """Builds the CUDA source with the host's compiler, and plays a block's threads in turn from barrier to barrier.

    Attributes:
        built: what each kernel so far would take of a GPU of `architecture`, if one is given.
        launches: how many there were.
    """

    def __init__(self, architecture: int | None, backwards: bool = False) -> None:
        native.require_compiler()
        self.architecture, self._builds = architecture or self.architecture, bool(architecture)
        self.backwards, self.launches = backwards, 0
        self.built: list[tuple[Sizes, nvrtc.Usage]] = []

    def _starter(self, printed: Printed, announce: Announce) -> Callable[[int, int, int], None]:
        source = printed.source
        if self._builds:
            self.built.append((printed.sizes, nvrtc.build(source, self.architecture, announce).usage))
        effort = "-O1" if source.count("\n") < _OPTIMISED_LINES else "-O0"
        library = native.library(host_source(source), announce, (effort, "-fno-schedule-insns"))
        play, backwards = library.launch, ctypes.c_bool.in_dll(library, "backwards")
        play.argtypes, play.restype = [ctypes.c_uint, ctypes.c_uint, ctypes.c_void_p], None

        def start(blocks: int, threads: int, parameters: int) -> None:
            self.launches, backwards.value = self.launches + 1, self.backwards
            play(blocks, threads, parameters)

        return start


def host_source(source: str) -> str:
    return f"{headers('on_host.h')}\n{source}\n{headers('turns.h')}"
