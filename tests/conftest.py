import contextlib
import gc
import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
torch.set_num_threads(1)
# For the processes that tests start. The package need not be installed.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(Path(__file__).parent.parent), os.getenv("PYTHONPATH")]))


@pytest.fixture(scope="session", autouse=True)
def kernel_cache(tmp_path_factory):
    """One cache for all workers, away from the user's own."""
    base = tmp_path_factory.getbasetemp()
    os.environ.setdefault(
        "TORCHSAMP_CACHE", str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache")
    )


def pytest_ignore_collect(collection_path, config):
    """`-m gpu` reads its own folder alone, since a machine with a card may lack what other tests import."""
    return (
        config.option.markexpr == "gpu" and "gpu" not in (collection_path.name, collection_path.parent.name)
    ) or None


def pytest_collection_finish():
    """Or else each full collection of garbage would go through all that has been imported."""
    gc.freeze()


def pytest_report_header():
    card = torch.cuda.get_device_name() if torch.cuda.is_available() else "a stand-in, as PyTorch finds no card"
    return f"tests marked gpu run on {card}"


@pytest.fixture(scope="session", autouse=True)
def hidden_card():
    """Tests and their processes find no accelerator. If there is a card, this gives a context that shows it."""
    finds_card, visible = torch.cuda.is_available, os.environ.get("CUDA_VISIBLE_DEVICES")

    @contextlib.contextmanager
    def shown():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(torch.cuda, "is_available", finds_card)
            patch.delenv("CUDA_VISIBLE_DEVICES") if visible is None else patch.setenv("CUDA_VISIBLE_DEVICES", visible)
            yield

    present = finds_card()  # first, since CUDA reads the variable only once
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.cuda, "is_available", lambda: False)
        patch.setattr(torch.backends.mps, "is_available", lambda: False)
        patch.setenv("CUDA_VISIBLE_DEVICES", "")
        yield shown if present else None


@pytest.fixture(params=["cpu", "mps"] if torch.backends.mps.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)
