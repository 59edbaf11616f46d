"""Maps that are cut, in other units, mostly 0, or on a skeleton give the right answer under the defaults."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from neurocohort import pipeline
from neurocohort.jobs import predict
from neurocohort.pipeline.inference.likeness import UsualMap
from neurocohort.pipeline.learn.imputation import impute_block
from neurocohort.pipeline.spatial.map_values import in_other_units, zeros_are_values
from neurocohort.storage.stores.output import open_cohort, open_results
from studies import QUICK, people, save

SPACE = "x", "y", "z"
AFFINE = np.diag([4.0, 4, 4, 1])
GRID = 8, 8, 16
# FA rises along z, so that a mean depends on how much of a region is scanned.
ANATOMY = np.broadcast_to(np.linspace(0.35, 0.7, GRID[2]), GRID)
COLUMNS = np.broadcast_to(1 + np.arange(GRID[0])[:, None, None], GRID)
LESION = np.s_[2:6, 2:6, 11:15]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fa_maps(count):
    """Odd rows are the patients."""
    rng = np.random.default_rng(0)
    return ANATOMY * rng.normal(1, 0.05, (count, *GRID)) * rng.normal(1, 0.02, (count, 1, 1, 1))


def as_dataset(maps, name="fa"):
    group = np.where(np.arange(len(maps)) % 2, "patient", "control")
    variables = {name: (("subject", *SPACE), maps), "group": ("subject", group), "atlas": (SPACE, COLUMNS)}
    return xr.Dataset(variables, {"subject": [f"sub-{row:02}" for row in range(len(maps))]}, {"affine": AFFINE})


def as_study(folder, maps, analysis, name="fa"):
    study = people(folder, len(maps), {name: {"kind": "map", "path": "maps/{id}.nii.gz", "aligned": True}})
    for subject, values in zip(study.table["participant_id"], maps, strict=True):
        save(study.map(subject), values, AFFINE)
    study.settings["atlas"] = {"path": str(save(folder / "atlas.nii", COLUMNS, AFFINE))}
    study.settings["analyses"] = {"main": analysis}
    return study


@pytest.fixture(params=["function", "command"])
def analyse(request, tmp_path):
    def by_function(maps, kind, name="fa", **options):
        return getattr(pipeline, kind)(as_dataset(maps, name), **options)

    def by_command(maps, kind, name="fa", **options):
        request.getfixturevalue("no_report")
        study = as_study(tmp_path, maps, {"kind": kind, **options}, name)
        request.getfixturevalue("cli")("run", study.file)
        return open_results(study.out)["main"].to_dataset()

    return by_function if request.param == "function" else by_command


@pytest.mark.parametrize(("cut_patients", "lacking"), [(slice(1, None, 2), 0), (slice(1, 16, 2), np.nan)])
def test_cut_scans_in_one_group_make_no_region_differ(analyse, cut_patients, lacking):
    maps = fa_maps(40)
    maps[cut_patients, ..., 9:] = lacking
    result = analyse(maps, "regions", permutations=199)
    assert result["p_fwe"].min() > 0.05
    assert abs(result["cohens_d"]).max() < 0.7


@pytest.mark.parametrize("lacking", [0, np.nan])
@pytest.mark.parametrize("edge", [[0.5], [0.93, 0.5, 0.07]], ids=["resampled", "smoothed"])
def test_the_lowered_rim_of_a_cut_is_no_difference(analyse, edge, lacking):
    maps = fa_maps(40)
    maps[1:18:2, ..., 11 - len(edge) : 11] *= edge
    maps[1:18:2, ..., 11:] = lacking
    result = analyse(maps, "voxelwise", permutations=99)
    assert result["p_tfce"].min() > 0.05
    assert result["mask"].all()


@pytest.mark.parametrize("lacking", [0, np.nan])
def test_smoothing_beside_a_cut_makes_no_difference(tmp_path, cli, no_report, lacking):
    maps = fa_maps(40)
    maps[..., 8:] *= 1.3
    maps[1::2, ..., 8:] = lacking
    study = as_study(tmp_path, maps, {"kind": "voxelwise", "permutations": 99})
    study.settings["space"] = {"smooth": 8}
    cli("run", study.file)
    result = open_results(study.out)["main"]
    assert result["p_fwe"].min() > 0.05
    assert result["mask"][..., :5].all()


def ball_maps(count, name):
    """Give a ball of 80 mm in a background of zeros, in the unit of FA or of a diffusivity."""
    places = np.indices((26, 26, 26)) - 12.5
    anatomy = (np.linalg.norm(places, axis=0) < 10) * (0.5 + places[2] / 100) * (1 if name == "fa" else 2e-3)
    return anatomy * np.random.default_rng(0).normal(1, 0.05, (count, *anatomy.shape))


def nearly_all_cut(maps):
    maps[5:, ..., 15] *= 0.5
    maps[5:, ..., 16:] = 0
    return np.arange(len(maps)) >= 5


def cut_at_opposite_ends(maps):
    maps[:15, ..., 17:] = maps[15:, ..., :9] = 0
    return np.arange(len(maps)) < 15


def all_cut_at_random(maps):
    is_patient = np.arange(len(maps)) % 2 == 1
    for row, values in enumerate(maps):
        values[..., (14 if is_patient[row] else 17) + row // 2 % 4 :] = values[..., : 5 + row % 3] = 0
    return is_patient


@pytest.mark.parametrize("cut", [nearly_all_cut, cut_at_opposite_ends, all_cut_at_random])
@pytest.mark.parametrize(("name", "smooth"), [("fa", 6), ("md", 0), ("md", 6)])
def test_a_cohort_with_hardly_a_whole_map_shows_no_difference(tmp_path, cli, no_report, cut, name, smooth):
    maps = ball_maps(30, name)
    is_patient = cut(maps)
    group = np.where(is_patient, "patient", "control")
    study = as_study(tmp_path, maps, {"kind": "voxelwise", "permutations": 99}, name)
    study.table["diagnosis"] = np.where(is_patient, "SCHZ", "CONTROL")
    del study.settings["atlas"]
    study.settings["space"] = {"smooth": smooth}
    cli("run", study.file)
    cohort = xr.Dataset({name: (("subject", *SPACE), maps), "group": ("subject", group)}, attrs={"affine": AFFINE})
    for result in (open_results(study.out)["main"], pipeline.voxelwise(cohort, permutations=99)):
        assert min(result["p_tfce"].min(), result["p_fwe"].min()) > 0.05
        assert result["mask"].sum() > 500


@pytest.mark.parametrize(("name", "gap"), [("fa", np.s_[3, 3, 7:9]), ("md", np.s_[..., 15]), ("md", np.s_[..., 8])])
def test_a_gap_too_thin_for_a_hole_is_no_difference(analyse, name, gap):
    maps = fa_maps(40)
    maps[1::2][(slice(None), *gap)] = 0
    result = analyse(maps, "voxelwise", name, permutations=99)
    assert min(result["p_tfce"].min(), result["p_fwe"].min()) > 0.05


def test_a_model_takes_a_lone_zero_in_a_diffusivity_as_its_study_did(tmp_path, cli, client, no_report):
    maps = fa_maps(30) / 1000
    maps[:3, ..., 15] = 0
    study = as_study(tmp_path, maps, QUICK, "md")
    cli("run", study.file)
    scores = predict(study.out / "models/main.zarr", tmp_path / "participants.tsv", client)
    np.testing.assert_allclose(scores["score"], open_results(study.out)["main"]["apparent_score"], atol=1e-3)
    assert open_cohort(study.out)["md"][:3, ..., 15].isnull().all()


def test_a_background_that_a_few_maps_have_is_no_hole_in_the_others():
    maps = ball_maps(20, "md")
    maps[:4] += np.random.default_rng(1).uniform(0, 1e-5, maps[:4].shape)
    usual = UsualMap.of([image.view for image in maps], np.full(3, 4.0), is_fa=False)
    np.testing.assert_array_equal(usual.voxels, maps[-1] != 0)


def test_cuts_as_zeros_do_not_shrink_the_default_mask():
    maps = fa_maps(20) * 0.85
    maps[:6, ..., :7] = 0
    assert pipeline.voxelwise(as_dataset(maps), permutations=0)["mask"].all()


def test_the_exported_means_are_comparable_and_the_plain_ones_stand_apart(tmp_path, cli, no_report):
    maps = fa_maps(12)
    maps[:3, ..., 9:] = np.nan
    study = as_study(tmp_path, maps, {"kind": "regions", "permutations": 0})
    cli("run", study.file)
    tested, plain = (pd.read_table(study.out / f"tables/main_{name}.tsv") for name in ("subjects", "plain_means"))
    np.testing.assert_allclose(plain["Whole mask"], np.nanmean(maps, axis=(1, 2, 3)), rtol=1e-4)
    np.testing.assert_allclose(tested["Whole mask"], fa_maps(12).mean(axis=(1, 2, 3)), rtol=0.01)


def test_a_region_that_is_partly_cut_keeps_its_true_effect():
    maps = fa_maps(40)
    maps[1::2, 3] -= 0.03
    maps[1:16:2, ..., 9:] = np.nan
    result = pipeline.regions(as_dataset(maps), permutations=199).sel(measure="fa")
    assert result["region"][result["p_fwe"] < 0.05].values.tolist() == [4]
    assert result["adjusted_difference"].sel(region=4) == pytest.approx(-0.03, abs=0.006)


def test_a_covariate_does_not_leak_through_the_voxels_that_older_patients_lack():
    maps, patient = fa_maps(200), np.arange(200) % 2
    age = np.random.default_rng(1).normal(2 * patient)
    maps -= 0.1 * age[:, None, None, None]
    maps[1:96:2, ..., 8:] = np.nan
    cohort = as_dataset(maps + 0.5).assign(age=("subject", age))
    assert abs(pipeline.regions(cohort, permutations=0)["adjusted_difference"]).max() < 0.005


@pytest.mark.parametrize("lacking", [0, np.nan])
def test_one_cut_scan_hides_no_lesion(analyse, lacking):
    maps = fa_maps(30)
    maps[(slice(1, None, 2), *LESION)] *= 0.8
    maps[0, ..., 9:] = lacking
    result = analyse(maps, "voxelwise", permutations=99).sel(measure="fa")
    assert result["mask"].all()
    assert (result["p_fwe"].values[LESION] < 0.05).all()
    assert (result["p_fwe"] < 0.05).sum() < 66


def test_a_cut_in_maps_whose_zeros_are_values_is_no_difference(analyse):
    maps = np.random.default_rng(0).normal(ANATOMY[..., ::-1] - 0.2, 0.1, (20, *GRID)).clip(0)
    maps[1:16:2, ..., :6] = 0
    assert analyse(maps, "voxelwise", "gm", permutations=99)["p_tfce"].min() > 0.05


def test_voxels_that_most_of_a_group_lack_are_not_tested():
    maps = fa_maps(40)
    maps[1:24:2, ..., 9:] = np.nan
    result = pipeline.voxelwise(as_dataset(maps), permutations=19).sel(measure="fa")
    assert result["mask"][..., :9].all() and not result["mask"][..., 9:].any()
    assert (result["p"][..., 9:] == 1).all()


def test_a_large_cohort_with_cut_scans_keeps_its_white_matter():
    maps, rng = fa_maps(2000).astype(np.float32), np.random.default_rng(1)
    for row in rng.choice(2000, 40, replace=False):
        maps[row, ..., rng.integers(3, GRID[2]) :] = np.nan
    result = pipeline.voxelwise(as_dataset(maps), permutations=19)
    assert result["mask"].all() and (result["t"] != 0).all()
    assert result["p_fwe"].min() > 0.05


def test_a_few_cut_scans_hide_no_lesion_from_a_classifier_or_its_model(tmp_path, cli, client, no_report):
    maps = fa_maps(30)
    maps[(slice(1, None, 2), *LESION)] *= 0.8
    maps[:5, ..., 9:] = np.nan
    study = as_study(tmp_path, maps, QUICK)
    cli("run", study.file)
    result = open_results(study.out)["main"].to_dataset()
    assert result["auc"].mean() > 0.9
    options = {key: value for key, value in QUICK.items() if key != "kind"}
    xr.testing.assert_allclose(pipeline.classify(open_cohort(study.out), **options)["score"], result["score"])
    scores = predict(study.out / "models/main.zarr", tmp_path / "participants.tsv", client)
    np.testing.assert_allclose(scores["score"][5:], result["apparent_score"][5:], atol=1e-3)
    assert np.isnan(scores["score"][:5]).all()


def test_a_scan_that_only_lacks_what_the_model_left_out_is_scored_as_any(tmp_path, cli, client, no_report):
    maps = fa_maps(30)
    maps[:12, ..., 6:] = np.nan
    study = as_study(tmp_path, maps, QUICK)
    cli("run", study.file)
    scores = predict(study.out / "models/main.zarr", tmp_path / "participants.tsv", client)
    assert not scores["far_out"].any()
    assert not any("not scanned" in text for text in scores.attrs["warnings"])


def test_a_cut_scan_has_no_brain_age_gap(tmp_path, cli, client, no_report):
    age = np.random.default_rng(1).uniform(20, 80, 60)
    maps = fa_maps(60) * (1.5 - age / 100)[:, None, None, None]
    is_cut = (np.arange(60) % 2 == 1) & (age > 66)
    maps[is_cut, ..., 10:] = np.nan
    analysis = {"kind": "regress", "target": "age", "train_on": {"diagnosis": "CONTROL"}, "permutations": 99}
    study = as_study(tmp_path, maps, analysis | {"splits": {"repeats": 2}})
    study.table["age"] = age
    assert "no deviation for sub-" in cli("run", study.file)
    result = open_results(study.out)["main"]
    scores = predict(study.out / "models/main.zarr", tmp_path / "participants.tsv", client)
    for deviation in (result["deviation"], scores["deviation"]):
        np.testing.assert_array_equal(deviation.isnull(), is_cut)
    assert result["deviation_p_value"] > 0.05


def test_gaps_get_what_the_confounds_predict_and_voxels_that_many_lack_no_say():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(50), rng.normal(size=50), np.arange(50) < 20])
    values = design @ rng.normal(size=(3, 3)) + rng.normal(size=(50, 3))
    values[:4, 0] = values[:11, 1] = np.nan
    filled = impute_block(values, design)
    expected = design[:4] @ np.linalg.lstsq(design[4:], values[4:, 0])[0]
    np.testing.assert_allclose(filled[:, 0], np.r_[expected, values[4:, 0]], atol=1e-4)
    assert np.ptp(filled[:, 1]) == 0 and (filled[:, 2] == values[:, 2]).all()


@pytest.mark.parametrize("factor", [1000, 0.001, 2])
def test_a_map_in_other_units_is_rejected_by_the_functions(factor):
    maps = fa_maps(40)
    maps[7] *= factor
    for cohort in (as_dataset(maps), as_dataset(maps).assign(mask=(SPACE, COLUMNS))):
        with pytest.raises(pipeline.DataError, match=r"other units for sub-07 \([^)]*\):"):
            pipeline.regions(cohort)


def test_an_empty_map_among_whole_ones_is_rejected(tmp_path, cli):
    maps = fa_maps(12)
    maps[7] = 0
    assert "NaN for sub-07" in cli("run", as_study(tmp_path, maps, {"kind": "regions"}, "gm").file, status=2)


def test_a_map_in_other_units_is_rejected_by_the_command(tmp_path, cli):
    maps = fa_maps(12)
    maps[7] *= 1000
    said = cli("run", as_study(tmp_path, maps, {"kind": "regions"}).file, status=2)
    assert "sub-07" in said and "units" in said and "`exclude`" in said


def test_maps_that_are_stated_to_share_their_units_are_analysed():
    maps = fa_maps(40)
    maps[7] *= 3
    cohort = as_dataset(maps)
    cohort["fa"].attrs["checked"] = True
    assert pipeline.regions(cohort, permutations=0).sizes["subject"] == 40


def test_an_empty_map_of_lesions_is_in_no_other_unit():
    assert in_other_units("lesion", np.array([1.0, 0, 1, 1]), "abcd") is None


def test_one_subjects_background_moves_no_mask():
    maps = fa_maps(10)
    maps[1:, :4] = 0
    assert pipeline.pca(as_dataset(maps, "gm"), components=1)["mask"].sum() == maps[0, 4:].size


def lesion_maps(count):
    load = np.where(np.arange(count) % 2, 0.2, 0.05)[:, None, None, None]
    return (np.random.default_rng(0).random((count, *GRID)) < load) * 1.0


def test_controls_may_have_no_lesion_at_all(analyse):
    maps = lesion_maps(20)
    maps[:12:2] = 0
    result = analyse(maps, "regions", "lesion", permutations=99).sel(measure="lesion", region=0)
    assert (result["region_mean"][:12:2] == 0).all() and result["p_fwe"] < 0.05


@pytest.mark.parametrize("is_binary", [True, False])
def test_zeros_are_values_in_maps_of_lesions(analyse, is_binary):
    maps = lesion_maps(20) * (1 if is_binary else np.random.default_rng(1).uniform(0.5, 1, (20, *GRID)))
    result = analyse(maps, "regions", "lesion", permutations=99).sel(measure="lesion", region=0)
    np.testing.assert_allclose(result["region_mean"], maps[:, maps.any(axis=0)].mean(axis=1), rtol=1e-5)
    assert result["cohens_d"] > 10


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda rng: rng.poisson(4, (20, 500)) * 1.0, True),
        (lambda rng: rng.normal(0.5, 0.35, (20, 500)).clip(0, 1), True),
        (lambda rng: rng.normal(8e-4, 1e-4, (20, 500)) * (rng.random((20, 500)) > 0.05), False),
        (lambda rng: rng.normal(size=(20, 500)) * (rng.random((20, 500)) > 0.05), False),
        (lambda rng: 1.0 * (rng.random((20, 500)) < np.linspace(0.3, 1.4, 500)), True),
        (lambda rng: rng.uniform(0.2, 1, (20, 500)) * (rng.random((20, 500)) < np.linspace(0.3, 1.4, 500)), True),
    ],
    ids=["counts", "probabilities", "diffusivities", "z-scores", "lesions with a core", "tracts with a core"],
)
def test_whether_zero_is_a_value_follows_from_the_other_values(make, expected):
    assert zeros_are_values("map", make(np.random.default_rng(0))) == expected


def test_a_focal_deficit_on_a_skeleton_is_found(tmp_path, cli, no_report):
    """The tract is a sheet, all of whose FA varies together between people, which TBSS's own extent rewards."""
    rng = np.random.default_rng(0)
    profile = np.array([0.1, 0.3, 0.55, 0.3, 0.1])[:, None, None]
    maps = profile * rng.normal(1, 0.05, (24, 5, 40, 40)) * rng.normal(1, 0.03, (24, 1, 1, 1))
    maps[1::2, :, 18:21, 18:21] *= 0.85
    study = people(tmp_path, 24, {"fa": {"kind": "map", "path": "maps/{id}.nii.gz", "aligned": True}})
    for subject, values in zip(study.table["participant_id"], maps, strict=True):
        save(study.map(subject), values, AFFINE)
    study.settings |= {"space": {"skeleton": True}, "analyses": {"main": {"kind": "voxelwise", "permutations": 99}}}
    cli("run", study.file)
    cohort = open_cohort(study.out)
    by_command = open_results(study.out)["main"]["p_tfce"][0, 2, 18:21, 18:21]
    by_function, as_tbss = (
        pipeline.voxelwise(cohort, permutations=99, **options)["p_tfce"][0, 2, 18:21, 18:21]
        for options in ({}, {"tfce_extent": 1})
    )
    assert by_command.min() < 0.05 and by_function.min() < 0.05 < as_tbss.min()


def test_gaps_in_a_table_at_one_site_are_no_accuracy():
    rng, row = np.random.default_rng(0), np.arange(200)
    values = rng.normal(size=(200, 20)) + 4 * (row >= 100)[:, None]
    values[101:181:2, :15] = np.nan
    labels = {"group": np.where(row % 2, "patient", "control"), "site": np.where(row >= 100, "A", "B")}
    cohort = xr.Dataset({name: ("subject", column) for name, column in labels.items()})
    result = pipeline.classify(cohort.assign(v=(("subject", "f"), values)), splits={"repeats": 2}, permutations=0)
    assert result["auc"].mean() < 0.57


def round_maps(count):
    """Give a ball of 130 mm, whose FA rises along z."""
    places = np.indices((28, 28, 28)) - 13.5
    anatomy = (np.linalg.norm(places, axis=0) < 13) * (0.5 + places[2] / 100)
    maps = anatomy * np.random.default_rng(0).normal(1, 0.05, (count, *anatomy.shape))
    group = np.where(np.arange(count) % 2, "patient", "control")
    variables = {"fa": (("subject", *SPACE), maps), "group": ("subject", group)}
    return xr.Dataset(variables, {"subject": np.arange(count)}, {"affine": np.diag([5.0, 5, 5, 1])})


DENSITIES = {"classifiers": "knn", "neighbors": 3, "splits": {"train": 0.8, "count": 5}, "permutations": 0}


def test_densities_of_a_group_whose_scans_are_cut_are_rejected():
    cohort = round_maps(20)
    cohort["fa"][1:14:2, ..., 18:] = 0
    with pytest.raises(pipeline.DataError, match=r"patients' scans are cut off more.*\(1, 3, 5, 7, 9, 11, 13\)"):
        pipeline.biomarkers(cohort, **DENSITIES)


def test_densities_of_maps_in_two_units_are_rejected():
    cohort = round_maps(20)
    cohort["fa"][3] *= 1000
    with pytest.raises(pipeline.DataError, match=r"other units for 3 \("):
        pipeline.biomarkers(cohort, **DENSITIES)


def test_densities_of_groups_that_are_cut_alike_are_compared():
    cohort = round_maps(20)
    cohort["fa"][:8, ..., 18:] = 0
    assert pipeline.biomarkers(cohort, **DENSITIES).sizes["subject"] == 20
