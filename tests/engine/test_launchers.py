"""The variables of a launcher, whole, stray and unanswered, and jobs that start at once."""

import socket
from pathlib import Path

import pytest
import torch

from torchsamp import InputError, SamplingWarning
from torchsamp.cli.runs import next_free_folder
from torchsamp.engine import ranks

CPU = torch.device("cpu")
WHOLE = {"WORLD_SIZE": "4", "RANK": "3", "LOCAL_RANK": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "1"}


@pytest.fixture
def environment(monkeypatch):
    def set_only(variables):
        for name in (*WHOLE, "TORCHELASTIC_RUN_ID"):
            monkeypatch.delenv(name, raising=False)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    return set_only


@pytest.mark.parametrize("stray", [{"RANK": "1"}, {"LOCAL_RANK": "5"}, {"WORLD_SIZE": ""}, WHOLE | {"WORLD_SIZE": "1"}])
def test_a_process_with_stray_variables_leads_itself(stray, environment, recwarn):
    environment(stray)
    assert ranks.leads() and ranks.own_gpu() is None and ranks.Ranks(8, CPU).own == slice(0, 8) and not recwarn


@pytest.mark.parametrize("stray", [{"WORLD_SIZE": "4"}, {"WORLD_SIZE": "4", "RANK": "2"}, WHOLE | {"RANK": "4"}])
def test_a_world_that_cannot_meet_is_named(stray, environment):
    environment(stray)
    with pytest.warns(SamplingWarning, match="WORLD_SIZE is 4"):
        assert ranks.Ranks(8, CPU).size == 1 and ranks.leads()


def test_ranks_that_never_come_end_in_a_message(environment, monkeypatch):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    environment(WHOLE | {"RANK": "0", "MASTER_PORT": str(port)})
    monkeypatch.setattr(ranks, "PATIENCE", 0.5)
    with pytest.raises(InputError, match="unset WORLD_SIZE"):
        ranks.Ranks(8, CPU)


def test_each_rank_takes_the_gpu_of_its_local_rank(environment, monkeypatch):
    class OnGPU:
        def __init__(self, index):
            self.device = torch.device("cuda", index)

        def to(self, device):
            return OnGPU(device.index)

    environment(WHOLE)
    for present, given, taken in ((4, 0, 1), (4, 2, 2), (1, 0, 0)):
        monkeypatch.setattr(torch.cuda, "device_count", lambda present=present: present)
        assert ranks.on_own_device(OnGPU(given)).device.index == taken
    assert ranks.on_own_device(torch.zeros(1)).is_cpu and not ranks.leads()
    environment(WHOLE | {"LOCAL_RANK": "2"})
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    with pytest.raises(InputError, match="LOCAL_RANK is 2"):
        ranks.on_own_device(OnGPU(0))


def test_jobs_that_have_written_nothing_yet_get_folders_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with next_free_folder() as first, next_free_folder() as second:
        assert (first, second) == (Path("runs/1"), Path("runs/2"))
