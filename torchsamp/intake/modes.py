"""PyTorch's global modes, which a caller may have set for other work."""

import contextlib
from collections.abc import Iterator

import torch


@contextlib.contextmanager
def plain_torch() -> Iterator[None]:
    """Turn off those that would change a result or end a run."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))  # it hides the derivatives
        for device in ("cpu", "cuda", "mps"):
            if torch.is_autocast_enabled(device):  # it rounds the energy to a few digits
                stack.enter_context(torch.autocast(device, enabled=False))
        if torch.is_anomaly_enabled():  # a NaN only rejects a proposal
            stack.enter_context(torch.autograd.set_detect_anomaly(False))
        if torch.get_default_device().type != "cpu":  # the positions name the device, and the tables are the host's
            stack.enter_context(torch.device("cpu"))
        yield
