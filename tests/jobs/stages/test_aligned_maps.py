"""Maps and tables that come ready-made: their mask, their quality control, and TBSS's 4-D files."""

import gzip

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage
from scipy.stats import median_abs_deviation

from neurocohort import pipeline
from neurocohort.jobs import predict, run
from neurocohort.pipeline.inference.likeness import UsualMap, centre_and_spread, have_gaps
from neurocohort.storage.readers.images import open_image
from neurocohort.storage.stores.output import open_cohort
from neurocohort.storage.stores.unpacked import read_unpacked, unpack
from studies import map_study, people, save, save_features, table_study

AFFINE = np.diag([-3.0, 3, 3, 1])
RADIUS = np.linalg.norm(np.indices((16,) * 3) - 7.5, axis=0)
WHITE = RADIUS < 5


def fa_maps(count=10):
    return (np.where(WHITE, 0.5, 0.1) + np.random.default_rng(0).normal(0, 0.02, (count, 16, 16, 16))) * (RADIUS < 7.5)


def cohort_of(folder, client, maps, name="fa", **keys):
    study = people(folder, len(maps), {name: {"kind": "map", "path": "maps/{id}.nii.gz", "aligned": True}})
    study.settings |= keys
    for subject, values in zip(study.table["participant_id"], maps, strict=True):
        save(study.map(subject), values, AFFINE)
    run(study.file, client, until="cohort")
    return open_cohort(study.out), (study.out / "notes.txt").read_text()


def test_a_partial_map_and_an_unlike_one_are_named_and_zeros_and_nan_get_no_weight(tmp_path, client):
    maps = fa_maps()
    maps[3, :, :, :6], maps[5, 8, 8, 9] = 0, np.nan
    maps[7] = np.roll(maps[7], 3, axis=0) + 0.1 * (maps[7] > 0)
    cohort, said = cohort_of(tmp_path, client, maps, space={"smooth": 5})
    assert "sub-03 (" in said.split("zero or NaN over a part")[1] and "sub-07 (cohort_" in said
    quality = xr.open_zarr(tmp_path / "out/quality.zarr")
    assert set(quality["subject"].values[quality["flagged"]]) == {"sub-03", "sub-07"}
    for row, known in ((3, (maps[3] != 0) | (RADIUS >= 7.5)), (5, np.isfinite(maps[5]))):
        total, weight = (
            ndimage.gaussian_filter(each, 5 / 3 / 2.35482, mode="nearest")
            for each in (np.nan_to_num(maps[row]), known * 1.0)
        )
        # In the two slices above the cut, over 0.5% of the kernel lies beyond it. Outside the brain, less matters too.
        height = np.indices(WHITE.shape)[2]
        known &= (row == 5) | (height >= 8)
        is_sure = (row == 5) | (height != 8) | (RADIUS < 7.5)
        expected = np.where(known, total / weight.clip(1e-9), np.nan)
        np.testing.assert_allclose(cohort["fa"].values[row][is_sure], expected[is_sure], atol=1e-5)
    assert cohort["mask"].values[WHITE].all() and not (cohort["mask_coverage"][:, :, :6] == 2).any()


def test_fa_under_another_name_and_scale_gets_the_same_mask_and_no_alarm(tmp_path, client):
    cohort, said = cohort_of(tmp_path, client, fa_maps(6) * 10_000, "dti_FA")
    np.testing.assert_array_equal(cohort["mask"], WHITE)
    assert said.splitlines() == [
        "mask: `dti_FA` is taken to be FA times 10,000, so the mask is where its mean is above 2500."
    ]


@pytest.mark.parametrize(
    ("name", "scale", "is_fa"),
    [("FA", 1, True), ("fa", 1000, True), ("skelFA", 255, True), ("fa_z", 1, False), ("gFA", 1, False)],
)
@pytest.mark.filterwarnings("ignore:.*FA times")
def test_the_functions_take_the_same_mask(name, scale, is_fa):
    cohort = xr.Dataset(
        {name: (("subject", "x", "y", "z"), fa_maps(6) * scale)}, {"subject": range(6)}, attrs={"affine": AFFINE}
    )
    loading = pipeline.pca(cohort, components=1)["loading"].values.reshape(WHITE.shape)
    np.testing.assert_array_equal(loading != 0, WHITE if is_fa else RADIUS < 7.5)


def test_gaps_are_found_in_most_subjects_in_any_map_and_on_a_skeleton_but_not_in_rims_thresholds_or_lesions():
    def with_gaps(maps, is_fa=False):
        usual = UsualMap.of([each.copy for each in maps], np.full(3, 3.0), is_fa=is_fa)
        if usual.is_sparse:
            return None
        return np.flatnonzero(have_gaps(np.array([usual.lacking(each) for each in maps]))).tolist()

    cut, rims, shallow, places = fa_maps(20), fa_maps(20), fa_maps(20) * WHITE, np.indices(WHITE.shape)
    cut[:13, :, :6], rims[:6], shallow[4, :, :5] = 0, rims[:6] * (RADIUS < 6.5), 0
    signed = (cut - fa_maps(20).mean(axis=0)) * (cut != 0)
    assert with_gaps(cut) == with_gaps(signed) == with_gaps(cut * (places.sum(axis=0) % 4 == 0)) == list(range(13))
    assert with_gaps(shallow, is_fa=True) == [4]
    assert with_gaps(rims, is_fa=True) == []
    assert not with_gaps(np.where(fa_maps(20) > 0.49, fa_maps(20), 0))
    assert with_gaps(fa_maps(20) * np.array([places[n % 3] < 6 for n in range(20)])) is None


def test_a_new_maps_zeros_are_not_scored_as_values(tmp_path, client, no_report):
    study, maps = map_study(tmp_path), fa_maps(18)
    maps[study.patient] -= 0.05 * WHITE
    study.settings["inputs"]["fa"] = study.settings["inputs"].pop("gm")
    for subject, values in zip(study.table["participant_id"], maps, strict=True):
        save(study.map(subject), values, AFFINE)
    run(study.file, client)
    save(study.map("sub-00"), maps[0] * (np.indices(WHITE.shape)[2] > 6), AFFINE)
    study.table[:2].to_csv(tmp_path / "new.csv")
    scores = predict(study.out / "models/main.zarr", tmp_path / "new.csv", client)
    assert scores["score"][0] < 0 < scores["score"][1] and "was not scanned" in scores.attrs["warnings"][0]


def test_the_robust_centre_and_spread_are_scipys():
    values = np.random.default_rng(0).normal(size=(11, 30))
    values[values > 1] = np.nan
    expected = np.nanmedian(values, axis=0), median_abs_deviation(values, scale="normal", nan_policy="omit")
    np.testing.assert_allclose(centre_and_spread(values), expected, rtol=1e-5)


def test_a_table_gets_its_outlying_subjects_and_features_named_in_the_report(tmp_path, client):
    study = table_study(tmp_path, 40)
    study.settings["analyses"] = {}
    study.values[4] += 12
    study.values[9, 7], study.values[12, 2:] = 80, np.nan
    save_features(study, study.values)
    run(study.file, client)
    subjects, features = (pd.read_table(study.out / f"tables/{name}quality.tsv") for name in ("", "feature_"))
    assert set(subjects["subject"][subjects["flagged"]]) == {"sub-04", "sub-09", "sub-12"}
    assert features.iloc[0].tolist()[:5] == ["profile: node7", 1, 2, "sub-09", 80]
    report = (study.out / "report.html").read_text()
    assert "node7 is 80 for sub-09" in report and "Features present" in report and "Most extreme" in report


@pytest.fixture
def stack(tmp_path):
    study = people(tmp_path, 4, {"gm": {"kind": "map", "path": "all.nii.gz", "volume": "n", "aligned": True}})
    study.values = np.random.default_rng(0).uniform(1, 2, (4, 5, 6, 6)).astype(np.float32)
    save(tmp_path / "all.nii.gz", study.values)
    study.table["n"] = [3, 1, 4, 2]
    return study


def test_volumes_that_count_from_one_are_noticed_though_the_last_is_unused(stack, cli):
    assert "no row has 0" in cli("check", stack.file, status=2)
    stack.settings["inputs"]["gm"]["first_volume"] = 1
    assert "no row has 0" not in cli("run", stack.file, "--until", "cohort")
    np.testing.assert_array_equal(open_cohort(stack.out)["gm"], np.moveaxis(stack.values, -1, 0)[[2, 0, 3, 1]])
    assert not (stack.out / ".work/unpacked").exists()


def test_a_stack_is_read_in_one_pass_whatever_its_size_and_damage_is_found(stack, cli, monkeypatch):
    monkeypatch.setattr("neurocohort.storage.readers.images.MAX_IMAGE_VALUES", 4 * 5 * 6)
    stack.settings["inputs"]["gm"]["first_volume"] = 0
    file = stack.root / "all.nii.gz"
    # As parallel compressors write it, so that its last bytes do not give its size.
    content = gzip.decompress(file.read_bytes())
    file.write_bytes(gzip.compress(content[:900]) + gzip.compress(content[900:]))
    assert "No problem found in 4" in cli("check", stack.file)
    image, opened, real = open_image(file, by_volume=True), [], nib.openers.ImageOpener
    with monkeypatch.context() as patch:
        patch.setattr(nib.openers, "ImageOpener", lambda name: opened.append(name) or real(name))
        unpack(image, [1, 2, 5], stack.root / "unpacked")
    assert len(opened) == 1
    np.testing.assert_array_equal(read_unpacked(stack.root / "unpacked", 5), stack.values[..., 5])
    file.write_bytes(gzip.compress(content)[:-200])
    assert "truncated" in cli("check", stack.file, status=2)
