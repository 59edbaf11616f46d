import nibabel as nib
import numpy as np
import pytest

from neurocohort import pipeline
from neurocohort.jobs import predict, run
from neurocohort.jobs.report.methods import study_methods
from neurocohort.storage import InputError, open_cohort
from studies import QUICK, map_study, people, save, stamps

pytestmark = [pytest.mark.usefixtures("no_report"), pytest.mark.filterwarnings("ignore:one group has only")]

GRID, SHAPE = np.diag([-1.0, 1, 1, 1]), (17, 8, 8)
VOXELS = {"kind": "voxelwise", "measures": "md", "permutations": 19}


def tracts(root, count=12, scale=1):
    """Each subject's one flat tract lies somewhere else. MD is lowest at its centre, and higher there in patients."""
    inputs = {name: {"kind": "map", "path": f"{name}/{{id}}.nii.gz", "aligned": True} for name in ("md", "FA")}
    study, rng = people(root, count, inputs), np.random.default_rng(0)
    study.centres, study.values = 8 + np.resize([0, 0, -1, -1, 1, 1, 2, 2, -2, -2, 0, 0], count), []
    for subject, centre, patient in zip(study.table["participant_id"], study.centres, study.patient, strict=True):
        tract = np.exp(-((np.indices(SHAPE)[0] - centre) ** 2) / 8)
        study.values.append(1 - (0.5 - 0.05 * patient) * tract + rng.normal(0, 0.01, SHAPE))
        save(root / f"FA/{subject}.nii.gz", scale * (0.05 + 0.6 * tract + rng.normal(0, 0.002, SHAPE)), GRID)
        save(root / f"md/{subject}.nii.gz", study.values[-1], GRID)
    study.settings["space"] = {"skeleton": True}
    return study


def test_other_measures_come_from_the_voxels_of_highest_fa_in_the_study_and_in_predict(tmp_path, client):
    study = tracts(tmp_path, scale=10_000)
    study.settings["analyses"] = {"main": QUICK | {"measures": "md", "components": 2}, "voxels": VOXELS}
    study.settings["mask"] = {"path": save(tmp_path / "box.nii", np.pad(np.ones((13, 4, 4)), 2), GRID).name}
    results, cohort = run(study.file, client), open_cohort(study.out)
    inner = np.s_[2:-2, 2:-2]
    assert cohort["mask"][8][inner].all() and cohort["mask"].sum() == 16
    for row, centre in enumerate(study.centres):
        np.testing.assert_allclose(cohort["md"][row, 8][inner], study.values[row][centre][inner], rtol=1e-6)
    assert not np.delete(cohort["md"].values[..., *inner], 8, axis=1).any()
    methods = dict(study_methods(cohort, None, [], [], cohort.attrs["versions"]))
    assert "onto a skeleton of the mean FA image (mean FA > 0.2)" in methods["Analysis mask"]
    assert (results["voxels"]["background"] > 0).all() and (results["voxels"]["t"][0, 8][inner] > 3).all()

    men = cohort.where(cohort["subject"] != "", drop=True)
    by_default, as_set = (pipeline.voxelwise(men, permutations=0, **more) for more in ({}, {"connectivity": 6}))
    used = [each.attrs["settings"] for each in (results["voxels"], by_default, as_set)]
    assert [(each["tfce_extent"], each["connectivity"]) for each in used] == [(0.5, 26), (0.5, 26), (0.5, 6)]

    before = stamps(study.out)
    run(study.file, client)
    assert stamps(study.out) == before
    (study.out / "skeleton.zarr").rename(tmp_path / "elsewhere")
    score = predict(study.out / "models/main.zarr", tmp_path / "participants.tsv", client)["score"].values
    expected = (cohort["md"] * results["main"]["weight"]).sum(["measure", "x", "y", "z"]).values
    assert np.corrcoef(score, expected)[0, 1] > 0.999999 and ((score > 0) == study.patient).all()

    study.settings["space"] = {}
    plain = run(study.file, client, only="voxels")["voxels"]
    assert plain.attrs["settings"]["connectivity"] == 6 and plain["t"].max() < 3


def test_a_given_skeleton_is_used_whole_and_one_that_does_not_fit_is_rejected(tmp_path, client, cli):
    study, sheet = tracts(tmp_path, 6), np.zeros(SHAPE)
    sheet[8, 1:-1, 1:-1] = 1
    study.settings["space"]["skeleton"] = "skeleton.nii"
    # On reversed axes: two voxels from the tracts' centre, and then one.
    save(tmp_path / "skeleton.nii", np.roll(sheet, 2, axis=0), np.eye(4) - 16 * np.eye(4, k=3))
    assert "only 0% of skeleton.nii lies within a voxel" in cli("run", study.file, "--until", "cohort", status=2)
    save(tmp_path / "skeleton.nii", np.roll(sheet, 1, axis=0), np.eye(4) - 16 * np.eye(4, k=3))
    cli("run", study.file, "--until", "cohort")
    np.testing.assert_array_equal(nib.load(study.out / "maps/mask.nii.gz").get_fdata(), np.roll(sheet, -1, axis=0))
    save(tmp_path / "skeleton.nii", np.roll(sheet, 7, axis=0), GRID)
    with pytest.raises(InputError, match=r"only 0% of .* lies in the cohort's white matter"):
        run(study.file, client, until="cohort")
    for values, affine, words in ((sheet, 2 * GRID, "the aligned maps have"), (sheet + 1, GRID, "solid, not a skel")):
        save(tmp_path / "skeleton.nii", values, affine)
        assert words in cli("check", study.file, status=2)


def test_a_skeleton_needs_fa(tmp_path, cli):
    study = map_study(tmp_path, 6)
    study.settings["space"] = {"skeleton": True}
    assert "`space.skeleton` needs FA" in cli("check", study.file, status=2)
