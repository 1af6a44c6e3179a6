"""Builds a traced function with the machine's C++ compiler, keeps the library, and calls it."""

import ctypes
import functools
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torchsamp.fusion import cpp
from torchsamp.fusion.graph import Unsupported
from torchsamp.fusion.rolled import Rolled
from torchsamp.fusion.schedule import schedule
from torchsamp.fusion.trace import Outputs, Trace

# No fast-math: NaN must stay NaN, for the Metropolis test to reject it.
_FLAGS = "-std=c++17 -O2 -fPIC -shared -fwrapv -ffp-contract=fast -fno-math-errno -fno-strict-aliasing -w"
#: A step with more operations is rolled up. Below this, the written-out form is worth its longer compilation.
MOST_WRITTEN_OUT = 45_000


def compiler() -> str | None:
    """The C++ compiler: the one that CXX names, or else the first on the PATH."""
    names = [os.environ["CXX"]] if os.environ.get("CXX") else ["g++", "clang++", "c++"]
    return next(filter(None, map(shutil.which, names)), None)


def cache_folder() -> Path:
    """Where built kernels are kept. It is the user's own, since they are loaded as code."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    folder = Path(os.environ.get("TORCHSAMP_CACHE") or home / "torchsamp")
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return Path(_scratch().name)
    return folder if os.access(folder, os.W_OK) else Path(_scratch().name)


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="torchsamp-")


@functools.cache
def _toolchain(program: str) -> tuple[list[str], str]:
    """The best command that works here, and its macros, which tell compilers and processors apart."""
    native = "-march=native" if platform.machine().lower() in ("x86_64", "amd64") else "-mcpu=native"
    command = [program, *_FLAGS.split()]
    # Scheduling before register allocation interleaves independent pairs, which hides their latency.
    for flags in (native, "-fopenmp", "-fschedule-insns -fsched-pressure"):
        probe = [*command, *flags.split(), "-x", "c++", "-", "-o", str(Path(_scratch().name) / "probe")]
        if not subprocess.run(probe, input="int f() { return 0; }", capture_output=True, text=True).returncode:
            command += flags.split()
    macros = subprocess.run([*command, "-dM", "-E", "-x", "c++", "-"], input="", capture_output=True, text=True)
    return command, macros.stdout


class NativeKernel:
    """The traced function for CPU tensors, on as many threads as torch uses."""

    def __init__(self, traced: Trace, announce: Callable[[str], None]) -> None:
        command, macros = _toolchain(compiler() or "c++")
        order = schedule(traced.graph, traced.outputs)
        form = Rolled if sum(map(len, order.values())) > MOST_WRITTEN_OUT else cpp.WrittenOut
        source = cpp.source(traced, form(traced, order))
        digest = hashlib.sha256(f"{command}{macros}{source}".encode()).hexdigest()[:32]
        path = cache_folder() / f"{digest}.so"
        try:
            self._run = ctypes.CDLL(str(path)).run
        except OSError:  # not built yet, or damaged
            announce("compiling a kernel for this system; later runs reuse it")
            _build(command, source, path)
            self._run = ctypes.CDLL(str(path)).run
        self._run.argtypes = [*[ctypes.c_void_p] * 3, ctypes.c_int64, ctypes.c_int64, ctypes.c_int]
        self._run.restype = None
        self._outputs = Outputs(traced)
        if "-fopenmp" not in command and torch.get_num_threads() > 1:
            announce(f"{command[0]} lacks OpenMP, so the kernel runs on one thread. Set CXX to one that has it")

    def __call__(self, inputs: list[Tensor], shared: Tensor, steps: int) -> list[Tensor]:
        replicas = len(inputs[0])
        outputs = self._outputs(replicas)
        self._run(_pointers(inputs), _pointers(outputs), shared.data_ptr(), replicas, steps, torch.get_num_threads())
        return outputs


def _pointers(tensors: list[Tensor]) -> ctypes.Array[ctypes.c_void_p]:
    return (ctypes.c_void_p * len(tensors))(*(tensor.data_ptr() for tensor in tensors))


def _build(command: list[str], source: str, path: Path) -> None:
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:  # several processes may build at once
        built = Path(folder) / "kernel.so"
        done = subprocess.run([*command, "-x", "c++", "-", "-o", built], input=source, capture_output=True, text=True)
        if done.returncode:
            cause = next((line for line in done.stderr.splitlines() if "error" in line), done.stderr[:200])
            raise Unsupported(f"{command[0]} failed: {cause}")
        built.replace(path)
