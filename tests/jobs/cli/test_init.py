import json

import jsonschema
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from neurocohort.jobs import run
from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.validation.scans.listing import tbss_scans
from neurocohort.jobs.validation.study import validate_study
from neurocohort.storage.writers.images import write_gradients
from studies import AFFINE, map_study, people, save, table_study, tensor_signal


def save_scan(stem, volumes=22):
    signal, bval, bvec = tensor_signal((1, 2, 3))
    save(stem.with_name(stem.name + ".nii.gz"), signal[..., :volumes])
    write_gradients(stem, bval[:volumes], bvec[:volumes], AFFINE)


def started(cli, folder, *options, name="study.yaml"):
    """Give what `init` said, and the validated of its study, which has to be sound."""
    said, file = cli("init", folder, *options), folder / name
    jsonschema.validate(yaml.safe_load(file.read_text()), json.loads(file.with_name("study.schema.json").read_text()))
    validated = validate_study(load_study(file))
    validated.raise_failures()
    return said, validated


@pytest.fixture
def table(tmp_path):
    table = people(tmp_path, 13, {}).table
    table.to_csv(tmp_path / "participants.tsv", sep="\t", index=False)
    return table


def test_bids_with_one_scan_each(tmp_path, cli, table):
    for subject in table["participant_id"][1:]:
        save_scan(tmp_path / subject / "dwi" / f"{subject}_dir-AP_dwi")
        save_scan(tmp_path / subject / "dwi" / f"{subject}_dir-PA_dwi", 2)
        save(tmp_path / subject / "anat" / f"{subject}_T1w.nii.gz", np.ones((4, 4, 4)))
    said, validated = started(cli, tmp_path)
    study = validated.study
    assert (study.group.patient, study.site, study.covariates) == (["SCHZ"], "scanner", ["age", "sex"])
    assert validated.participants.ids == table["participant_id"][1:].tolist()
    assert study.scan.path == "{id}/dwi/{id}_dir-AP_dwi.nii.gz" and list(study.inputs) == ["dwi"]
    assert study.scan.reverse == "{id}/dwi/{id}_dir-PA_dwi.nii.gz" and "left off: t1" in said
    before = (tmp_path / "study.yaml").read_text()
    assert "exists, and is kept" in cli("init", tmp_path, status=2) and (tmp_path / "study.yaml").read_text() == before


def test_bids_visits_become_rows_of_one_person_and_their_runs_one_scan(tmp_path, cli, table):
    for subject in table["participant_id"]:
        save_scan(tmp_path / subject / "ses-1/dwi" / f"{subject}_ses-1_dwi")
    for number in (1, 2):
        save_scan(tmp_path / f"sub-01/ses-2/dwi/sub-01_ses-2_run-{number}_dwi")
    (tmp_path / "sub-01/sub-01_sessions.tsv").write_text("session_id\tage\nses-2\t77\n")
    participants = (validated := started(cli, tmp_path)[1]).participants
    assert participants.ids[1:4] == ["sub-01_ses-1", "sub-01_ses-2", "sub-02_ses-1"]
    assert set(participants.person[1:3]) == {"sub-01"} and participants.patient[1:3].all()
    assert participants.covariates["age"][1:3].tolist() == [float(table["age"][1]), 77]
    assert [validated.sources[name]["dwi"].open().volumes for name in participants.ids[1:3]] == [22, 44]


AP, PA = {"PhaseEncodingDirection": "j-"}, {"PhaseEncodingDirection": "j"}
# Each file with its sidecar, and its role.
SESSIONS = {
    "parts": {"dwi/part-mag_dwi": ({}, "path"), "dwi/part-phase_dwi": ({}, None), "dwi/sbref": ({}, None)},
    "polarities": {"dwi/dir-1_dwi": (AP, "path"), "dwi/dir-2_dwi": (PA, "reverse")},
    "shells in both": {
        "dwi/acq-a_dir-AP_dwi": (AP, "path"),
        "dwi/acq-a_dir-PA_dwi": (PA, "reverse"),
        "dwi/acq-b_dir-AP_dwi": (AP, "path2"),
        "dwi/acq-b_dir-PA_dwi": (PA, "reverse2"),
    },
    "multipart": {
        "dwi/run-1_dwi": ({"MultipartID": "a"}, None),
        "dwi/run-2_dwi": ({"MultipartID": "b"}, "path"),
        "dwi/run-10_dwi": ({"MultipartID": "b"}, "path2"),
    },
    "an id for each polarity": {
        "dwi/dir-AP_dwi": ({"MultipartID": "a"}, "path"),
        "dwi/dir-PA_dwi": ({"MultipartID": "b"}, "reverse"),
    },
    "polarity in acq": {"dwi/acq-AP_dwi": ({}, "path"), "dwi/acq-PA_dwi": ({}, "reverse")},
    "sidecars against names": {"dwi/dir-AP_dwi": (AP, "path"), "dwi/dir-PA_dwi": (AP, None)},
    "derived": {"dwi/acq-ADC_dwi": ({}, None), "dwi/dwi": ({}, "path")},
    "no polarity": {"dwi/dwi": ({}, "path"), "fmap/dir-PA_epi": ({"IntendedFor": "dwi/sub-00_dwi.nii.gz"}, "reverse")},
    "reconstructions": {"dwi/rec-a_dwi": ({}, "path"), "dwi/rec-b_dwi": ({}, None)},
    "intended": {
        "dwi/dwi": (AP, "path"),
        "fmap/acq-a_dir-PA_epi": (PA | {"IntendedFor": "func/sub-00_task-rest_bold.nii.gz"}, None),
        "fmap/acq-b_dir-AP_epi": (AP | {"IntendedFor": ["dwi/sub-00_dwi.nii.gz"]}, None),
        "fmap/acq-b_dir-PA_epi": (PA | {"IntendedFor": ["bids::sub-00/dwi/sub-00_dwi.nii.gz"]}, "reverse"),
    },
    "identifier": {
        "dwi/dwi": (AP | {"B0FieldSource": "x"}, "path"),
        "fmap/dir-PA_run-1_epi": (PA | {"B0FieldIdentifier": "y"}, None),
        "fmap/dir-PA_run-2_epi": (PA | {"B0FieldIdentifier": ["x"]}, "reverse"),
    },
    "lone b0": {"dwi/dwi": (AP, "path"), "fmap/acq-func_dir-PA_epi": (PA, None), "fmap/dir-PA_epi": (PA, "reverse")},
}


@pytest.mark.parametrize("name", SESSIONS)
def test_a_bids_session_is_one_scan_with_its_reverse(tmp_path, cli, name):
    expected = {}
    for file, (sidecar, role) in SESSIONS[name].items():
        stem = tmp_path / "sub-00" / file.replace("/", "/sub-00_")
        image = save(stem.with_suffix(".nii.gz"), np.ones((6, 6, 4)))
        if file.endswith("dwi") and "ADC" not in file:
            save_scan(stem)
        stem.with_suffix(".json").write_text(json.dumps(sidecar))
        expected |= {role: image} if role else {}
    (sources,) = started(cli, tmp_path)[1].sources.values()
    assert sources["dwi"].paths == expected


def test_the_parts_of_a_complex_image_are_no_scan(tmp_path, cli, table):
    for subject in table["participant_id"]:
        for part in ("real", "imag"):
            save_scan(tmp_path / subject / "dwi" / f"{subject}_part-{part}_dwi")
    assert "has no magnitude image for sub-00" in cli("init", tmp_path, status=2)
    for subject in table["participant_id"][1:]:
        save_scan(tmp_path / subject / "dwi" / f"{subject}_part-mag_dwi")
    said, validated = started(cli, tmp_path)
    assert "having no magnitude image: sub-00" in said and validated.participants.ids[0] == "sub-01"


def test_phase_encodings_that_differ_between_subjects_are_pointed_out(tmp_path, cli):
    for subject, sidecar in (("sub-1", AP), ("sub-2", PA)):
        save_scan(stem := tmp_path / subject / "dwi" / f"{subject}_dwi")
        stem.with_suffix(".json").write_text(json.dumps(sidecar))
    assert "(AP in sub-1; PA in sub-2)" in started(cli, tmp_path)[1].notes[0].text


def test_a_scan_without_the_reverse_that_others_have_is_named(tmp_path, cli, table):
    for number, subject in enumerate(table["participant_id"]):
        for direction in ("AP", "PA")[: 1 + bool(number)]:
            save_scan(tmp_path / subject / "dwi" / f"{subject}_dir-{direction}_dwi")
    validated = started(cli, tmp_path)[1]
    (note,) = (note for note in validated.notes if note.code == "protocols")
    assert "no `reverse` in sub-00)" in note.text
    assert len(validated.sources) == 13 and validated.participants.person is None


def test_qsiprep_with_a_table_from_elsewhere_and_a_study_elsewhere(tmp_path, cli, table):
    for subject in table["participant_id"]:
        stem = tmp_path / "qsiprep" / subject / "dwi" / f"{subject}_space-ACPC"
        save_scan(stem.with_name(stem.name + "_desc-preproc_dwi"))
        save(stem.with_name(stem.name + "_desc-brain_mask.nii.gz"), np.ones((6, 6, 4)))
    options = "--table", tmp_path / "participants.tsv", "-o", tmp_path / "work/s.yaml"
    said, validated = started(cli, tmp_path / "qsiprep", *options, name="../work/s.yaml")
    assert "QSIPrep" in said and all(each["dwi"].open().mask for each in validated.sources.values())


def test_tbss_subjects_are_in_fsls_order_where_paths_sort_without_regard_to_case(tmp_path, monkeypatch):
    for name in ("b1", "C2", "a3"):
        save(tmp_path / f"FA/{name}_FA.nii.gz", np.ones((2, 2, 2)))
    save(tmp_path / "stats/all_FA_skeletonised.nii.gz", np.ones((2, 2, 2, 3)))
    monkeypatch.setattr(type(tmp_path), "__lt__", lambda one, other: str(one).lower() < str(other).lower())
    assert [scan.id for scan in tbss_scans(tmp_path).files] == ["C2", "a3", "b1"]


def test_tbss_volumes_reach_their_subjects(tmp_path, cli, client, table):
    names = {f"{group}_{subject}": row for row, (subject, group) in enumerate(table.values[:, :2])}
    values = np.random.default_rng(0).uniform(0.3, 0.6, (13, 5, 5, 5)).astype(np.float32)
    for name in names:
        save(tmp_path / f"FA/{name}_FA.nii.gz", values[0])
    save(
        tmp_path / "stats/all_FA_skeletonised.nii.gz",
        np.stack([values[names[name]] for name in sorted(names)], axis=-1),
    )
    save(tmp_path / "stats/mean_FA_skeleton_mask.nii.gz", np.ones((5, 5, 5)))
    _, validated = started(cli, tmp_path)
    assert validated.study.analyses["where"].connectivity == 26
    run(tmp_path / "study.yaml", client, until="cohort")
    cohort = xr.open_zarr(tmp_path / "out/cohort.zarr", chunks=None).sel(subject=list(names))
    np.testing.assert_array_equal(cohort["fa"], values)
    assert ((cohort["group"] == "patient") == (table["diagnosis"] == "SCHZ")).all()
    settings = yaml.safe_load((tmp_path / "study.yaml").read_text())
    del settings["scans"]
    (tmp_path / "study.yaml").write_text(yaml.safe_dump(settings))
    table.assign(volume=range(1, 14)).to_csv(tmp_path / "participants.tsv", sep="\t", index=False)
    assert "13 volumes, so none is number 13" in cli("check", tmp_path / "study.yaml", status=2)


def test_a_plain_folder_with_a_spreadsheet_whose_text_stays_text(tmp_path, cli):
    study = map_study(tmp_path)
    table = study.table.rename(columns={"participant_id": "Subject", "diagnosis": "Group", "scanner": "Site: #1"})
    table["Subject"], table["Group"] = table["Subject"].str[4:], np.where(study.patient, 'no\noutput: "x"', "Healthy")
    table.loc[3, "age"] = ""
    table.to_excel(tmp_path / "my people.xlsx", index=False, startrow=2)
    said, validated = started(cli, tmp_path)
    assert (validated.participants.patient == np.delete(study.patient, 3)).all() and validated.study.output == "out"
    assert (validated.study.site, validated.study.covariates, validated.study.aligned_measures) == (
        "Site: #1",
        ["age", "sex"],
        ["image"],
    )
    assert "Subjects who lack an id, data, the site or a covariate are left out" in said


def test_features_without_any_group_get_pca(tmp_path, cli):
    study = table_study(tmp_path)
    study.table.drop(columns="diagnosis").to_csv(tmp_path / "people.csv", index=False)
    said, validated = started(cli, tmp_path)
    assert "No column looks like the diagnosis" in said and list(validated.tables) == ["profile"]
    assert [analysis.kind for analysis in validated.study.analyses.values()] == ["pca"]


def test_a_folder_that_cannot_be_read_says_what_is_needed(tmp_path, cli):
    assert "no table" in cli("init", tmp_path, status=2)
    (tmp_path / "list.csv").write_text("who,group\na,control\nb,patient\n")
    assert "No file in" in cli("init", tmp_path, status=2)
    (tmp_path / "list.csv").write_text("who,group\na,control\na,control\n")
    assert "Name it with --id" in cli("init", tmp_path, status=2)
    assert [file.name for file in tmp_path.iterdir()] == ["list.csv"]


@pytest.mark.parametrize(
    "path", ["{group}/s{n}_fa.nii.gz", "s{n}/ses-{n:02}/fa.nii.gz", "{n:03}_fa.nii.gz", "{n}/dti7.nii.gz"]
)
def test_every_file_finds_its_row(tmp_path, cli, path):
    rows = [(f"s{n}" if "s{n}" in path else n, n % 2, ["HC", "SZ", "relative"][n % 3]) for n in range(1, 19)]
    pd.DataFrame(rows, columns=["id", "smoking_status", "diagnosis"]).to_csv(tmp_path / "t.csv", index=False)
    for n, (_, _, group) in enumerate(rows, start=1):
        save(tmp_path / path.format(n=n, group=group), np.full((3, 3, 3), n))
    validated = started(cli, tmp_path)[1]
    assert (validated.study.group.column, validated.study.group.patient, len(validated.sources)) == (
        "diagnosis",
        ["SZ"],
        12,
    )
    for subject, sources in validated.sources.items():
        assert next(iter(sources.values())).open().image.read().max() == int(subject.removeprefix("s"))


def test_freesurfers_folder_gives_its_labels(tmp_path, cli, table):
    for subject in table["participant_id"]:
        for name in ("brain", "norm", "T1", "aparc+aseg", "aseg"):
            save(tmp_path / f"subjects/{subject}/mri/{name}.mgz", np.ones((3, 3, 3)))
    assert started(cli, tmp_path)[1].study.inputs["ventricle"].path == "subjects/{id}/mri/aseg.mgz"


def test_a_row_for_each_visit_goes_to_that_visit_and_an_unclear_join_is_refused(tmp_path, cli):
    (tmp_path / "participants.tsv").write_text("participant_id\tsession\tage\nsub-1\t1\t20\nsub-1\t2\t30\n")
    for session in ("01", "02"):
        save_scan(tmp_path / f"sub-1/ses-{session}/dwi/sub-1_ses-{session}_dwi")
    assert started(cli, tmp_path)[1].participants.covariates["age"].tolist() == [20, 30]
    for name in ("FA/2_1_FA.nii.gz", "stats/all_FA_skeletonised.nii.gz"):
        save(tmp_path / "tbss" / name, np.ones((3, 3, 3)))
    (tmp_path / "tbss/t.csv").write_text("id,group\n1,control\n2,patient\n")
    assert "could be that of id 1 or 2" in cli("init", tmp_path / "tbss", status=2)
