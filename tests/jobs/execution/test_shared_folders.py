"""An output on a file system that, like NFS, remembers that a name was absent. The workers are on another machine."""

import errno
import os
import time
from pathlib import Path

import pytest

from neurocohort.jobs import run
from neurocohort.storage import InputError, open_cohort
from neurocohort.storage.stores import attributes
from studies import map_study


@pytest.fixture
def nfs(monkeypatch):
    """This process finds no subject's store that it has once missed, until it opens their folder or time passes."""
    missed, rules, path_open, scandir = {}, {"seconds": 600, "opening_helps": True}, Path.open, os.scandir

    def hide_or_miss(path):
        store = next((each for each in (path, *path.parents) if each.parent.name == "subjects"), None)
        if store and not store.exists():
            missed[store] = time.monotonic()
        if store in missed and time.monotonic() - missed[store] < rules["seconds"]:
            raise FileNotFoundError(errno.ENOENT, "No such file or directory", str(path))

    def open_folder(path):
        if isinstance(path, Path):
            hide_or_miss(path)
            if path.name == "subjects" and rules["opening_helps"]:
                missed.clear()
        return scandir(path)

    monkeypatch.setattr(Path, "open", lambda path, *a, **k: hide_or_miss(path) or path_open(path, *a, **k))
    monkeypatch.setattr(os, "scandir", open_folder)
    return rules


@pytest.mark.parametrize("rules", [{}, pytest.param({"seconds": 3, "opening_helps": False}, marks=pytest.mark.slow)])
def test_what_the_workers_wrote_is_found(tmp_path, client, nfs, rules):
    nfs |= rules
    run((study := map_study(tmp_path, 12)).file, client, until="cohort")
    assert (open_cohort(study.out)["gm"] == study.values).all()


def test_what_never_appears_is_named(tmp_path, client, nfs, monkeypatch):
    nfs["opening_helps"] = False
    monkeypatch.setattr(attributes, "_VISIBLE_SECONDS", 0)
    with pytest.raises(InputError, match=r"sub-00\.zarr was written, but cannot be seen here"):
        run(map_study(tmp_path, 12).file, client, until="native")
