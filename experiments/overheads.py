"""Where a run's time goes beside its steps. The arguments are those of `torchsamp`, as in `run --system double-well`.

The store's share includes all the writing of checkpoints, of which it is the bulk. That of logging includes the
estimates that are made for it, and the import of TensorBoard. The imports that a run's last verdict and its saved
figure need anyway count for no part.
"""

import collections
import contextlib
import importlib
import sys
import tempfile
import time
from unittest import mock

from torchsamp.cli import main
from torchsamp.engine.chain import Chain
from torchsamp.formats.runs.folder import RunFolder
from torchsamp.report.dashboard import Dashboard
from torchsamp.run.frame_store import FrameStore
from torchsamp.run.supervisor import Supervisor
from torchsamp.run.warmup.schedule import Warmup

PARTS = {
    "the steps": [(Chain, "advance")],
    "warm-up's updates": [(Warmup, "advanced")],
    "logging": [(Supervisor, "_log_and_pause"), (Supervisor, "_log"), (Dashboard, "__init__")],
    "the store of frames": [(FrameStore, "add"), (FrameStore, "state_dict"), (RunFolder, "write_checkpoint")],
}
seconds = collections.Counter()


def timed(part, method):
    def call(*given, **named):
        started, before = time.perf_counter(), seconds[part]  # which counts a call within another once
        try:
            return method(*given, **named)
        finally:
            seconds[part] = before + time.perf_counter() - started

    return call


for module in ("scipy.special", "matplotlib.figure"):
    timed("all", importlib.import_module)(module)
with contextlib.ExitStack() as stack:
    for part, methods in PARTS.items():
        for owner, name in methods:
            stack.enter_context(mock.patch.object(owner, name, timed(part, getattr(owner, name))))
    timed("all", main)([sys.argv[1], "--out", stack.enter_context(tempfile.TemporaryDirectory()), *sys.argv[2:]])
print(f"Of {seconds['all']:.1f} s: " + ", ".join(f"{part} {seconds[part] / seconds['all']:.1%}" for part in PARTS))
