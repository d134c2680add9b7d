"""A worker's state folder may be deleted at any moment, also between two steps that use it."""

import os
import shutil

import pytest

from stream_dedup import Deduplicator
from stream_dedup.errors import StateInUseError
from stream_dedup.index import folder
from stream_dedup.kafka.worker import state_folder
from stream_dedup.kafka.worker.state_folder import StateFolder


def delete_before(monkeypatch, owner, name, path):
    original = getattr(owner, name)

    def once(*arguments, **keywords):
        monkeypatch.setattr(owner, name, original)
        shutil.rmtree(path)
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, once)


def test_while_the_worker_is_starting(tmp_path):
    with StateFolder(path := tmp_path / "state", "name") as state:
        shutil.rmtree(path)
        state.adopt("pipeline-7")
        state.ensure_present()
        assert "pipeline-7" in (path / "worker.json").read_text()


@pytest.mark.parametrize("step", [(state_folder, "lock"), (os, "fstat")])
def test_while_it_is_being_locked(tmp_path, monkeypatch, step):
    delete_before(monkeypatch, *step, path := tmp_path / "state")
    with StateFolder(path, "name"), pytest.raises(StateInUseError):
        StateFolder(path, "name").__enter__()


@pytest.mark.parametrize("step", [(folder, "lock"), (os, "fstat"), (shutil, "rmtree")])
def test_while_a_shard_is_being_erased(tmp_path, monkeypatch, step):
    Deduplicator(state=(path := tmp_path / "shard-0")).close()
    delete_before(monkeypatch, *step, path)
    folder.erase_state(path)
    assert not path.exists()


def test_a_shard_is_erased_whole_although_one_of_its_files_vanishes(tmp_path, monkeypatch):
    Deduplicator(state=tmp_path).close()
    (tmp_path / "notes.txt").touch()
    unlink = os.unlink

    def unlink_twice(name, **keywords):
        unlink(name, **keywords)
        if name == "CURRENT":
            unlink(name, **keywords)

    monkeypatch.setattr(os, "unlink", unlink_twice)
    folder.erase_state(tmp_path)
    assert [each.name for each in tmp_path.iterdir()] == ["notes.txt"]
