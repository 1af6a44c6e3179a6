import errno
import os

import pytest

from torchsamp.errors import InputError
from torchsamp.formats.atomic import write_atomically


def test_a_write_replaces_the_file_and_leaves_nothing_else(tmp_path):
    (tmp_path / ".a.tmp").write_text("left by a kill")
    write_atomically(tmp_path / "a", b"old")
    write_atomically(tmp_path / "a", "σ²\n")
    assert (tmp_path / "a").read_bytes() == "σ²\n".encode()
    assert os.listdir(tmp_path) == ["a"]


def test_a_full_disk_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    write_atomically(tmp_path / "kept", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="kept: No space left"):
        write_atomically(tmp_path / "kept", "new")
    assert (tmp_path / "kept").read_text() == "old"
    assert os.listdir(tmp_path) == ["kept"]


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(InputError, match="missing"):
        write_atomically(tmp_path / "missing" / "a", "")
