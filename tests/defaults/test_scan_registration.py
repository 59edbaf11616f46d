"""Registration keeps a large deficit where it is, and one that failed stops the study."""

import json

import numpy as np
import pytest

from neurocohort.jobs.stages.s3_register import _failed_registrations
from neurocohort.pipeline.spatial.mni import mni_fa
from neurocohort.pipeline.spatial.options import Registration
from neurocohort.pipeline.spatial.registration import register
from neurocohort.pipeline.spatial.volume import world_points
from neurocohort.storage import open_cohort
from neurocohort.storage.errors import InputError
from studies import QUICK, people, save, stamps

pytestmark = pytest.mark.usefixtures("no_report")

VOXEL_MM, RADIUS_MM = 6.0, 35


@pytest.fixture(scope="module")
def template():
    return mni_fa(VOXEL_MM)


def distance_from_deficit(shape, affine):
    return np.linalg.norm(world_points(shape, affine) - [20, -10, 25], axis=-1)


def with_deficit(template):
    is_inside = distance_from_deficit(template.shape, template.affine) < RADIUS_MM
    return template.data * np.where(is_inside, 0.6, 1)


def study_of(folder, template, maps):
    study = people(folder, len(maps), {"fa": {"kind": "map", "path": "maps/{id}.nii.gz"}})
    rng = np.random.default_rng(0)
    for subject, values in zip(study.table["participant_id"], maps, strict=True):
        save(study.map(subject), values * rng.normal(1, 0.03, values.shape), template.affine)
    save(folder / "template.nii", *template)
    study.settings["space"] = {"template": "template.nii", "voxel_size": VOXEL_MM, "registration": "demons"}
    return study


@pytest.mark.parametrize("method", ["demons", "conservative"])
def test_a_large_deficit_does_not_change_the_far_white_matter(template, method):
    how = Registration(registration=method)
    scans = [template, template._replace(data=with_deficit(template))]
    sound, lowered = (register(template, scan, how, matrix=np.eye(4)).warp(scan, even=how.is_even) for scan in scans)
    is_far = (distance_from_deficit(template.shape, template.affine) > RADIUS_MM + 15) & (template.data > 0.25)
    assert lowered[is_far].mean() == pytest.approx(sound[is_far].mean(), rel=0.01)


def test_demons_keeps_a_deficit_local_in_a_study(tmp_path, cli, template):
    study = study_of(tmp_path, template, [template.data, with_deficit(template)] * 2)
    cli("run", study.file, "--until", "cohort")
    cohort = open_cohort(study.out)
    fa, mask = cohort["fa"].values, cohort["mask"].values
    distance = distance_from_deficit(mask.shape, np.array(cohort.attrs["affine"]))

    def ratio(where):
        return fa[study.patient][:, mask & where].mean() / fa[~study.patient][:, mask & where].mean()

    assert ratio(distance > RADIUS_MM + 15) == pytest.approx(1, abs=0.015)
    assert ratio(distance < RADIUS_MM) < 0.75


@pytest.mark.slow
def test_what_an_earlier_demons_made_is_not_used(tmp_path, cli, template, monkeypatch):
    study = study_of(tmp_path, template, [template.data, with_deficit(template)] * 3)
    study.settings["analyses"] = {"main": QUICK | {"components": 1}}
    with monkeypatch.context() as patch:
        patch.setattr(Registration, "version", 1)
        cli("run", study.file)
    model, before = study.out / "private/main.zarr", stamps(study.out / "transforms")
    assert json.loads((model / "zarr.json").read_text())["attributes"]["registration_version"] == 1
    said = cli("predict", model, tmp_path / "participants.tsv", "-o", tmp_path / "scores.tsv", status=2)
    assert "`registration: demons` has been corrected" in " ".join(said.split())
    cli("run", study.file, "--until", "cohort")
    assert not before.items() & stamps(study.out / "transforms").items()


def test_a_scan_that_is_not_aligned_fails_by_name_until_it_is_accepted(tmp_path, cli, template):
    inverted = np.where(template.data > 0.05, 0.3 * (1 - template.data), 0)
    study = study_of(tmp_path, template, [template.data, template.data, inverted])
    study.settings["space"]["registration"] = "conservative"
    said = " ".join(cli("run", study.file, "--until", "cohort", status=2).split())
    assert "sub-02: its registration failed" in said and said.count("registration failed") == 1
    study.settings["space"]["min_correlation"] = -1
    cli("run", study.file, "--until", "cohort")


@pytest.mark.parametrize(
    ("correlations", "failures"),
    [
        ([0.87, 0.8, 0.69, 0.84, 0.88, 0.91, 0.86, 0.9, 0.85, 0.79, 0.58, 0.68, 0.76], 0),
        ([0.83, 0.81, 0.84, 0.8, 0.82] * 2 + [0.58], 1),
    ],
    ids=["unlike scanners", "one turned over"],
)
def test_a_registration_is_judged_by_the_cohorts_spread(correlations, failures):
    by_subject = {f"sub-{number}": correlation for number, correlation in enumerate(correlations)}
    assert len(_failed_registrations(by_subject, None)) == failures


def test_a_template_that_suits_nobody_is_rejected():
    with pytest.raises(InputError, match=r"space\.template"):
        _failed_registrations({"a": 0.3, "b": 0.35}, None)
