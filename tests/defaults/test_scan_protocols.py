"""Scans that were not acquired or stored alike stop the study where that would give a wrong result."""

import json

import numpy as np
import pytest

from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.stages.s1_preprocess import _other_units, _untraceable
from neurocohort.pipeline.simulate.diffusion import gradient_table
from neurocohort.storage.writers.images import write_gradients
from studies import AFFINE, dwi_study, map_study, save, tensor_signal


def said_by_check(cli, study, status=0):
    return " ".join(cli("check", study.file, status=status).split())


def rescan(study, rows, *, affine=AFFINE, **table):
    bval, bvec = gradient_table(**table)
    for subject in study.table["participant_id"][rows]:
        save(study.root / subject / "dwi.nii.gz", tensor_signal((1, 0, 0), bval=bval, bvec=bvec)[0], affine)
        write_gradients(study.root / subject / "dwi", bval, bvec, affine)


@pytest.fixture
def study(tmp_path):
    study = dwi_study(tmp_path, 12)
    study.settings["analyses"] = {"main": {"kind": "voxelwise"}}
    return study


@pytest.mark.parametrize(
    ("aspect", "change"),
    [
        ("b-values", {"b": 700}),
        ("number of volumes", {"directions": 12}),
        ("voxel size", {"affine": AFFINE @ np.diag([1, 1, 0.5, 1])}),
    ],
)
def test_a_protocol_that_follows_the_group_is_rejected(cli, study, aspect, change):
    rescan(study, study.patient, **change)
    said = said_by_check(cli, study, status=2)
    assert f"differ in {aspect}" in said and "`site`" in said


def test_a_phase_encoding_that_follows_the_group_is_rejected(cli, study):
    for subject, is_patient in zip(study.table["participant_id"], study.patient, strict=True):
        sidecar = {"PhaseEncodingDirection": "j" if is_patient else "j-"}
        (study.root / subject / "dwi.json").write_text(json.dumps(sidecar))
    assert "differ in phase encoding" in said_by_check(cli, study, status=2)


def test_a_reverse_scan_in_one_group_only_is_rejected(cli, study):
    save(study.root / "PA.nii", np.ones((6, 6, 4)))
    study.table["reverse"] = np.where(study.patient, "PA.nii", "n/a")
    study.settings["inputs"]["dwi"]["reverse"] = "{reverse}"
    assert "differ in distortion correction" in said_by_check(cli, study, status=2)


def test_a_protocol_that_follows_a_tested_score_is_rejected(cli, study):
    study.table["score"] = np.arange(12) + 0.5
    study.settings["analyses"]["main"]["effect"] = "score"
    rescan(study, np.arange(12) < 6, b=700)
    assert "differ in b-values" in said_by_check(cli, study, status=2)


def test_a_protocol_that_both_groups_share_alike_is_only_noted(cli, study):
    rescan(study, np.arange(12) < 6, b=700)
    assert "differ in b-values" in said_by_check(cli, study)


def test_naming_the_protocol_as_the_site_settles_it(cli, study):
    is_other = study.patient ^ (np.arange(12) < 2)
    rescan(study, is_other, b=700)
    study.table["protocol"] = np.where(is_other, "old", "new")
    said_by_check(cli, study, status=2)
    study.settings["site"] = "protocol"
    said_by_check(cli, study)


def test_one_protocol_is_not_remarked_on(cli, study):
    assert "differ" not in said_by_check(cli, study)


def test_two_gradient_tables_that_disagree_need_a_choice(cli, study):
    bval, bvec = gradient_table()
    np.savetxt(study.root / "sub-03/dwi.b", np.column_stack([bvec[:, ::-1], bval]))
    assert "Name the right one under `bvec`" in said_by_check(cli, study, status=2)
    study.settings["inputs"]["dwi"]["bvec"] = "{id}/dwi.bvec"
    said_by_check(cli, study)


def test_files_of_two_echo_times_are_no_one_acquisition(tmp_path, cli):
    study = dwi_study(tmp_path, 2)
    study.table = study.table[:1]
    del study.settings["group"]
    study.settings["inputs"]["dwi"]["path"] = ["sub-00/dwi.nii.gz", "sub-01/dwi.nii.gz"]
    for subject, echo_time in (("sub-00", 0.08), ("sub-01", 0.1)):
        (tmp_path / subject / "dwi.json").write_text(json.dumps({"EchoTime": echo_time}))
    assert "differ in echo time (0.08 and 0.1 s)" in said_by_check(cli, study, status=2)


@pytest.mark.parametrize(("measures", "failures"), [(["fa1"], 1), (["fa"], 0)])
def test_a_flipped_gradient_table_fails_only_where_streamlines_are_traced(study, measures, failures):
    study.settings["analyses"] = {"main": {"kind": "biomarkers", "measures": measures}}
    quality = {"sub-00": {"gradient_fit": 0.88}, "sub-01": {"gradient_fit": 1.0}}
    assert len(list(_untraceable(load_study(study.file), quality))) == failures


@pytest.mark.parametrize(
    ("sizes", "is_rejected"),
    [([1, 1.1, 1000, 1100], True), ([1e-3, 1, 1.1, 0.9, 1000], True), ([1, 2, 4, 9, 30], False)],
    ids=["half the cohort", "three units", "widely spread"],
)
def test_other_units_are_told_from_a_wide_spread(tmp_path, sizes, is_rejected):
    study = load_study(map_study(tmp_path, 2).file)
    levels = {f"sub-{number}": {"gm": size} for number, size in enumerate(sizes)}
    assert bool(list(_other_units(study, levels))) == is_rejected


def test_the_user_can_state_that_the_units_are_the_same(tmp_path):
    folder = map_study(tmp_path, 2)
    folder.settings["inputs"]["gm"]["check_units"] = False
    assert not list(_other_units(load_study(folder.file), {"a": {"gm": 1}, "b": {"gm": 1}, "c": {"gm": 1000}}))
