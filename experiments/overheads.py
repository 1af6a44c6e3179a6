"""Where a run's time goes beside its steps. The arguments are those of `torchsamp run`.

The store's share includes all the writing of checkpoints, of which it is the bulk.
"""

import collections
import contextlib
import sys
import tempfile
import time
from unittest import mock

from torchsamp.cli import main
from torchsamp.engine.chain import Chain
from torchsamp.formats.runs.folder import RunFolder
from torchsamp.run.frame_store import FrameStore
from torchsamp.run.supervisor import Supervisor
from torchsamp.run.warmup.schedule import Warmup

PARTS = {
    "the steps": [(Chain, "advance")],
    "warm-up's updates": [(Warmup, "advanced")],
    "logging": [(Supervisor, "_log_and_pause"), (Supervisor, "_log_news")],
    "the store of frames": [(FrameStore, "add"), (FrameStore, "state_dict"), (RunFolder, "write_checkpoint")],
}
seconds = collections.Counter()


def timed(part, method):
    def call(*given, **named):
        started = time.perf_counter()
        try:
            return method(*given, **named)
        finally:
            seconds[part] += time.perf_counter() - started

    return call


with contextlib.ExitStack() as stack:
    for part, methods in PARTS.items():
        for owner, name in methods:
            stack.enter_context(mock.patch.object(owner, name, timed(part, getattr(owner, name))))
    timed("all", main)(["run", *sys.argv[1:], "--out", stack.enter_context(tempfile.TemporaryDirectory())])
print(f"Of {seconds['all']:.1f} s: " + ", ".join(f"{part} {seconds[part] / seconds['all']:.1%}" for part in PARTS))
