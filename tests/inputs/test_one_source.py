"""The user's table and folders decide who is who, however they change after `init`."""

import numpy as np
import pytest

from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.validation.study import validate_study
from neurocohort.storage.writers.images import write_gradients
from studies import AFFINE, people, save, tensor_signal


def save_scan(root, subject, visit):
    signal, bval, bvec = tensor_signal((1, 2, 3))
    stem = root / subject / visit / "dwi" / f"{subject}_{visit}_dwi"
    write_gradients(save(stem.with_suffix(".nii.gz"), signal).with_name(stem.name), bval, bvec, AFFINE)


def save_table(root, table):
    table.to_csv(root / "participants.tsv", sep="\t", index=False)


def validated(root):
    study = validate_study(load_study(root / "study.yaml"))
    study.raise_failures()
    return study


@pytest.fixture
def table(tmp_path):
    """Sixteen people, of whom the last two have no scan yet, and the last no row."""
    table = people(tmp_path, 16, {}).table.drop(columns="scanner")
    save_table(tmp_path, table[:15])
    for subject in table["participant_id"][:14]:
        save_scan(tmp_path, subject, "ses-1")
    return table


@pytest.fixture(params=["one pattern", "sessions"])
def started(request, tmp_path, cli, table):
    if request.param == "sessions":
        save_scan(tmp_path, "sub-01", "ses-2")
    cli("init", tmp_path)
    assert [file.name for file in tmp_path.glob("*.tsv")] == ["participants.tsv"]
    return len(validated(tmp_path).participants.ids)


def test_a_corrected_diagnosis_is_used(tmp_path, table, started):
    before = validated(tmp_path).participants.patient[0]
    table.loc[0, "diagnosis"] = "CONTROL" if before else "SCHZ"
    save_table(tmp_path, table)
    assert validated(tmp_path).participants.patient[0] != before


@pytest.mark.parametrize("subject", ["sub-14", "sub-15"])
def test_a_new_subject_is_used(tmp_path, table, started, subject):
    save_table(tmp_path, table)
    save_scan(tmp_path, subject, "ses-1")
    ids = validated(tmp_path).participants.ids
    assert len(ids) == started + 1 and ids[-1].startswith(subject)


@pytest.fixture
def of_sessions(tmp_path, cli, table):
    (tmp_path / "sub-00").rename(tmp_path / "moved")
    save_scan(tmp_path, "sub-00", "ses-a")
    cli("init", tmp_path)


def test_a_new_visit_asks_for_the_person(tmp_path, cli, of_sessions):
    save_scan(tmp_path, "sub-02", "ses-2")
    assert "several scans of one person. Write `person: person`" in cli("check", tmp_path / "study.yaml", status=2)
    with (tmp_path / "study.yaml").open("a") as file:
        file.write("person: person\n")
    assert np.count_nonzero(validated(tmp_path).participants.person == "sub-02") == 2


def test_a_scan_without_a_row_is_named(tmp_path, cli, of_sessions):
    save_scan(tmp_path, "sub-99", "ses-1")
    assert "without a row in participants.tsv are left out: sub-99_ses-1" in cli("check", tmp_path / "study.yaml")


def test_a_folder_without_a_table_gets_one_of_persons_to_fill_in(tmp_path, cli):
    for subject, visit in (("sub-a", "ses-1"), ("sub-a", "ses-2"), ("sub-b", "ses-1")):
        save_scan(tmp_path, subject, visit)
    cli("init", tmp_path)
    assert (tmp_path / "study_participants.tsv").read_text() == "participant_id\nsub-a\nsub-b\n"
    assert validated(tmp_path).participants.person.tolist() == ["sub-a", "sub-a", "sub-b"]


def test_a_name_that_changes_in_tbss_gives_nobody_anothers_volume(tmp_path, cli):
    for name in "abc":
        save(tmp_path / f"FA/{name}_FA.nii.gz", np.ones((3, 3, 3)))
    save(tmp_path / "stats/all_FA_skeletonised.nii.gz", np.ones((3, 3, 3, 3)))
    cli("init", tmp_path)
    assert [sources["fa"].volume for sources in validated(tmp_path).sources.values()] == [0, 1, 2]
    (tmp_path / "FA/a_FA.nii.gz").rename(tmp_path / "FA/z_FA.nii.gz")
    assert "would give subjects each other's volumes" in cli("check", tmp_path / "study.yaml", status=2)
