import hashlib

import numpy as np
import pytest

from neurocohort.jobs.cli.scans.output_file import writing
from neurocohort.storage import InputError
from neurocohort.storage.writers.images import is_edited, write_editable

every_name = pytest.mark.parametrize(
    ("name", "beside"), [("a.b.nii.gz", "a.b_new.nii.gz"), ("a.nii", "a_new.nii"), ("a.trk", "a_new.trk")]
)


def write(path, text, command="fuse", *more):
    with writing(path, command, *more) as file:
        file.write_text(text)


def contents(folder):
    return {file.name: file.read_text() for file in folder.glob("[!.]*")}


@every_name
def test_a_commands_own_result_is_replaced_until_it_is_edited(tmp_path, name, beside):
    (output := tmp_path / name).touch()
    write(output, "first")
    write(output, "second")
    assert contents(tmp_path) == {name: "second"}
    output.write_text("edited")
    for text in ("third", "fourth"):
        with pytest.raises(InputError, match=f"is kept. The new result is .*{beside}"):
            write(output, text)
        assert contents(tmp_path) == {name: "edited", beside: text}


def test_another_commands_result_and_a_users_file_beside_it_are_kept(tmp_path):
    write(tmp_path / "a.nii", "fused")
    (tmp_path / "a_new.nii").write_text("mine")
    with pytest.raises(InputError, match="is kept"):
        write(tmp_path / "a.nii", "labels", "segment")
    assert contents(tmp_path) == {"a.nii": "fused", "a_new.nii": "mine", "a_new1.nii": "labels"}


def test_a_result_without_a_checksum_is_known_by_being_the_same_or_by_its_stamp(tmp_path):
    (output := tmp_path / "a.nii.gz").write_text("released")
    write(output, "released")
    assert sorted(file.name for file in tmp_path.iterdir()) == [".a.nii.gz.fuse.json", "a.nii.gz"]
    write_editable(output, np.ones((2, 2, 2)), np.eye(4))
    write(output, "new labels", "segment", lambda path: not is_edited(path))
    assert contents(tmp_path) == {"a.nii.gz": "new labels"}


def test_a_result_is_known_by_the_checksum_that_release_0_2_left(tmp_path):
    (output := tmp_path / "a.nii").write_text("released")
    (tmp_path / ".a.nii.checksum").write_text(f"neurocohort fuse {hashlib.sha256(b'released').hexdigest()}\n")
    write(output, "new")
    assert contents(tmp_path) == {"a.nii": "new"}
