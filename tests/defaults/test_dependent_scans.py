"""Repeat scans, relatives and copies stop a study until it says who is who."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import yaml

from benchmarks.independence import KINDS, independent_cohort_is_rejected
from neurocohort import pipeline
from neurocohort.pipeline.simulate.examples import example_cohort
from neurocohort.storage.stores.output import open_cohort
from studies import dwi_study, map_study, people, save, save_features, table_study

pytestmark = pytest.mark.usefixtures("no_report")


def visits(persons=20, features=40, noise=0.4):
    """Give two scans of each person, (scan, feature). Scans 0 and 2 are one person's, as are 1 and 3, and 4 and 6."""
    rng = np.random.default_rng(0)
    person = person_of(2 * persons)
    return rng.normal(size=(persons, features))[person] + rng.normal(0, noise, (len(person), features))


def person_of(scans):
    row = np.arange(scans)
    return row // 4 * 2 + row % 2


def table_of(values, **columns):
    row = np.arange(len(values))
    variables = {name: ("subject", cells) for name, cells in columns.items()}
    variables["group"] = "subject", np.where(row % 2, "patient", "control")
    variables["profile"] = ("subject", "node"), values
    return xr.Dataset(variables, {"subject": [f"s{number}" for number in row]})


def regions(cohort, **options):
    return pipeline.regions(cohort, adjust=[], permutations=0, **options)


@pytest.fixture
def repeated(tmp_path):
    study = table_study(tmp_path, 40)
    save_features(study, visits())
    return study


def test_check_names_the_column_that_ties_scans_together(cli, repeated):
    repeated.table["code"] = person_of(40)
    said = cli("check", repeated.file, status=2)
    assert "scans that share `code` (such as 0 in sub-00, sub-02)" in said
    assert "`person: code`" in said
    assert "`person: participant_id`" in said


def test_run_names_the_pairs_where_no_column_tells(cli, repeated):
    said = cli("run", repeated.file, status=2)
    assert "far more alike than all others" in said
    assert "`person` or `family`" in said
    assert not (repeated.out / "results").exists()


@pytest.mark.parametrize("key", ["person", "family"])
def test_stating_the_column_settles_it(cli, repeated, key):
    repeated.table["code"] = person_of(40)
    repeated.settings[key] = "code"
    assert "No problem found" in cli("check", repeated.file)


def test_naming_the_id_column_holds_for_the_run_its_cohort_and_its_model(cli, repeated):
    repeated.settings["person"] = "participant_id"
    cli("run", repeated.file)
    assert regions(open_cohort(repeated.out)).attrs["persons"] == 40
    scores = repeated.root / "scores.tsv"
    cli("predict", repeated.out / "models/main.zarr", repeated.root / "participants.tsv", "-o", scores)
    assert len(pd.read_csv(scores, sep="\t")) == 40


@pytest.mark.parametrize("analysis", [{"kind": "pca"}, {"kind": "regions", "where": {"scanner": "A"}}])
def test_an_analysis_that_repeat_scans_cannot_mislead_is_not_stopped(cli, repeated, analysis):
    repeated.settings["analyses"] = {"main": analysis}
    assert "No problem found" in cli("check", repeated.file)


def test_repeat_maps_stop_a_run_before_any_analysis(cli, tmp_path):
    study = map_study(tmp_path, 20)
    noise = np.random.default_rng(0).normal(0, 0.3, study.values.shape) * (study.values > 0)
    for row, subject in enumerate(study.table["participant_id"]):
        save(study.map(subject), study.values[person_of(20)[row]] + noise[row])
    assert "in `gm`, some scans are far more alike" in cli("run", study.file, status=2)
    assert not (study.out / "results").exists()


def test_repeat_landmarks_are_found_in_any_pose(cli, tmp_path):
    study = people(tmp_path, 40, {"midline": {"kind": "landmarks", "path": "midline.csv"}})
    study.settings["analyses"] = {"main": {"kind": "shape"}}
    turns = np.exp(1j * np.arange(40))[:, None]
    points = (10 * np.exp(1j * np.arange(12) / 2) + 0.3 * visits(features=24, noise=0.1).view(complex)) * turns
    index = pd.MultiIndex.from_product([study.table["participant_id"], range(12)], names=["participant_id", "landmark"])
    pd.DataFrame({"x": points.real.ravel(), "y": points.imag.ravel()}, index).to_csv(tmp_path / "midline.csv")
    assert "in `midline`, some scans are far more alike" in cli("check", study.file, status=2)


def test_a_function_names_the_variable_that_ties_relatives_together():
    cohort = table_of(visits(60, noise=1.3), household=person_of(120))
    with pytest.raises(pipeline.DataError, match=r"share `household`.*assign\(person=cohort\['household'\]\)"):
        regions(cohort)


@pytest.mark.parametrize("pattern", ["sub-{person:02}_ses-{visit}", "v{visit}_{person}", "{person:03}{letter}"])
def test_a_part_of_the_ids_tells_persons_by_one_feature(pattern):
    ids = [
        pattern.format(person=person, visit=row // 2 % 2, letter="ab"[row // 2 % 2])
        for row, person in enumerate(person_of(120))
    ]
    with pytest.raises(pipeline.DataError, match="share a part of their id"):
        regions(table_of(visits(60, features=1, noise=0.2)).assign_coords(subject=ids))


def test_a_column_that_is_named_as_families_needs_less_evidence():
    values = visits(14, features=3, noise=0.6)
    assert regions(table_of(values, code=person_of(28))).attrs["persons"] == 28
    with pytest.raises(pipeline.DataError, match="share `family_id`"):
        regions(table_of(values, family_id=person_of(28)))


def test_a_person_for_each_subject_settles_it_for_a_function():
    cohort = table_of(visits())
    assert regions(cohort.assign(person=cohort.subject)).attrs["persons"] == 40


def test_a_function_finds_repeat_images():
    cohort = example_cohort(40)
    cohort["fa"].values = 0.5 + 0.05 * visits(features=800).reshape(cohort["fa"].shape)
    with pytest.raises(pipeline.DataError, match="in `fa`, some scans are far more alike"):
        pipeline.classify(cohort)


def test_biomarkers_find_repeat_scans_by_their_densities():
    cohort = example_cohort(40)
    cohort["fa"].values = 0.5 + 0.05 * visits(features=800, noise=0.02).reshape(cohort["fa"].shape)
    cohort["code"] = "subject", person_of(40)
    with pytest.raises(pipeline.DataError, match="share `code`"):
        pipeline.biomarkers(cohort, adjust=["site"])


def test_noisy_repeat_scans_are_found_though_no_pair_stands_out():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(30, 16)).repeat(4, axis=0) + rng.normal(0, 0.6, (120, 16))
    with pytest.raises(pipeline.DataError, match="far more alike than all others"):
        regions(table_of(rng.permutation(values)))


def test_a_handful_of_pairs_in_a_thousand_is_no_reason_to_stop():
    others = np.random.default_rng(1).normal(size=(988, 40))
    assert regions(table_of(np.vstack([visits(6), others]))).attrs["persons"] == 1000


@pytest.mark.filterwarnings("ignore:one group has only")
@pytest.mark.parametrize(("persons", "scans"), [(6, 4), (8, 2), (12, 15), (20, 20)])
def test_a_few_persons_with_many_scans_are_told_from_sites(persons, scans):
    rng = np.random.default_rng(0)
    row = np.arange(persons * scans)
    signatures = rng.normal(size=(persons, 60))
    noise = rng.normal(0, 0.4, (len(row), 60))
    with pytest.raises(pipeline.DataError, match=r"far more alike than all others.*`person`"):
        regions(table_of(signatures[row % persons] + noise))
    assert regions(table_of(signatures[row // scans] + noise)).sizes["subject"] == len(row)


def test_small_scanners_that_are_not_stated_are_no_persons():
    cohort = table_of(visits(noise=1).repeat(2, axis=0) + np.random.default_rng(1).normal(size=(80, 40)))
    cohort["scanner"] = "subject", person_of(40).repeat(2)
    assert regions(cohort).attrs["persons"] == 80


@pytest.mark.parametrize("kind", KINDS)
def test_unrelated_people_are_not_stopped(kind):
    rng = np.random.default_rng(0)
    assert not any(independent_cohort_is_rejected(kind, rng) for _ in range(10))


def test_rows_that_are_listed_twice_are_rejected_though_each_is_stated_to_be_another_person(cli, repeated):
    save_features(repeated, visits(noise=0))
    repeated.settings["person"] = "participant_id"
    said = cli("run", repeated.file, status=2)
    assert "identical rows (sub-00 = sub-02, sub-01 = sub-03, " in said
    assert "`exclude`" in said


def test_excluding_a_copy_settles_it(cli, tmp_path):
    study = table_study(tmp_path)
    study.values[5] = study.values[0]
    save_features(study, study.values)
    study.settings["exclude"] = ["sub-05"]
    assert "No problem found in 23 subjects" in cli("check", study.file)


CHANGES = {
    "none": lambda row: row,
    "gaps": lambda row: np.where(np.arange(len(row)) % 3, row, np.nan),
    "rounding": lambda row: row.round(2),
    "scale": lambda row: 1.5 * row + 0.07,
    "8 bits": lambda row: (255 * row).round() / 255,
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_function_names_a_changed_copy(change):
    values = np.random.default_rng(0).normal(np.linspace(0.3, 0.7, 50), 0.04, (60, 50))
    values[41] = CHANGES[change](values[6])
    with pytest.raises(pipeline.DataError, match=r"identical rows \(s6 = s41\)"):
        regions(table_of(values))


def test_a_table_of_three_rounded_features_that_is_listed_twice_is_rejected():
    values = np.random.default_rng(0).normal(0.5, 0.04, (30, 3)).round(3)
    with pytest.raises(pipeline.DataError, match=" = "):
        regions(table_of(np.vstack([values, values]), person=np.arange(60)))


def test_one_persons_visits_may_be_equal():
    assert regions(table_of(visits(noise=0), person=person_of(40))).attrs["persons"] == 20


@pytest.mark.parametrize("unit", [1, 0.9537109])
def test_a_few_coarse_features_may_be_equal_by_chance(unit):
    values = unit * np.random.default_rng(0).normal([10, 30, 50, 70], 2, (300, 4)).round()
    assert len(np.unique(values, axis=0)) < 290
    assert regions(table_of(values)).attrs["persons"] == 300


def test_a_map_that_was_scaled_and_saved_again_is_rejected(cli, tmp_path):
    study = map_study(tmp_path)
    save(study.map("sub-05"), (1.5 * study.values[0]).round(2))
    assert "(sub-00 = sub-05)" in cli("run", study.file, status=2)


def test_a_copied_diffusion_scan_is_rejected_before_registration(cli, tmp_path):
    study = dwi_study(tmp_path, 8).analyse(components=1, splits={"folds": 2, "repeats": 1})
    study.settings["inputs"]["dwi"] |= {"correct_motion": False, "replace_dropout": False}
    (tmp_path / "sub-05/dwi.nii.gz").write_bytes((tmp_path / "sub-00/dwi.nii.gz").read_bytes())
    assert "`dwi` has identical images (sub-00 = sub-05)" in cli("run", study.file, status=2)
    assert not (study.out / "template.zarr").exists()


def real_study(folder, features, columns, **settings):
    """Write a study of ``features`` and ``columns``, which share an index of ids. Its groups are drawn by lot."""
    columns = columns.assign(lot=np.random.default_rng(0).choice(["a", "b"], len(columns)))
    columns.rename_axis("participant_id").to_csv(folder / "people.csv")
    features.rename_axis("participant_id").to_csv(folder / "features.csv")
    settings |= {
        "participants": "people.csv",
        "group": {"column": "lot", "patient": "a", "control": "b"},
        "inputs": {"features": {"kind": "table", "path": "features.csv"}},
        "analyses": {"main": {"kind": "classify"}},
    }
    (folder / "study.yaml").write_text(yaml.safe_dump(settings))
    return folder / "study.yaml"


def real_repeats(data, name):
    """Give the features, the other columns, and the name of the persons' column."""
    if name.startswith("ms"):
        columns = pd.read_csv(data / "ms-tract-profiles/participants.csv", index_col=0)
        columns = columns[columns["group"] == "MS"] if name == "ms patients" else columns
        return pd.read_csv(data / "ms-tract-profiles/cca.csv", index_col=0).loc[columns.index], columns, "person"
    if name == "travelling heads":
        table = pd.read_csv(data / "travelling-heads/dmri_idps.csv", index_col=0)
        return table.filter(like="_FA_"), table[["subject", "scanner", "repeat"]], "subject"
    if name == "oasis2":
        table = pd.read_csv(data / "oasis2/oasis_longitudinal.csv", index_col="MRI ID")
        return table[["nWBV"]], table.drop(columns="nWBV"), "Subject ID"
    table = pd.concat(map(pd.read_csv, sorted((data / "two-visit-thickness").glob("*.csv"))), ignore_index=True)
    return table.filter(like="thickness"), table.iloc[:, :4].rename(columns={"Unnamed: 0": "code"}), "code"


@pytest.mark.parametrize("name", ["ms", "ms patients", "travelling heads", "two visits", "oasis2"])
def test_real_repeat_scans_are_found_by_their_column(data, cli, tmp_path, name):
    features, columns, person = real_repeats(data, name)
    assert f"`person: {person}`" in cli("check", real_study(tmp_path, features, columns), status=2)


@pytest.mark.parametrize("name", ["ms", "ms patients", "travelling heads", "two visits"])
def test_real_repeat_scans_are_found_by_their_pairs(data, cli, tmp_path, name):
    features = real_repeats(data, name)[0].reset_index(drop=True)
    study = real_study(tmp_path, features, pd.DataFrame(index=features.index))
    assert "far more alike than all others" in cli("check", study, status=2)


@pytest.mark.parametrize("seed", range(5))
def test_the_real_repeat_scans_of_30_patients_are_found_without_their_ids(data, seed):
    features, columns, _ = real_repeats(data, "ms patients")
    persons = np.random.default_rng(seed).choice(columns["person"].unique(), 30, replace=False)
    with pytest.raises(pipeline.DataError, match="far more alike than all others"):
        regions(table_of(features[columns["person"].isin(persons)].to_numpy()))


@pytest.mark.parametrize(
    ("exclude", "status", "expected"),
    [([], 2, "(ICBM_sub10582 = ICBM_sub41546)"), (["ICBM_sub41546"], 0, "No problem found in 1077")],
)
def test_fcon1000_has_one_copy(data, cli, tmp_path, exclude, status, expected):
    table = pd.read_csv(data / "fcon1000/fcon1000.csv", index_col=0)
    study = real_study(tmp_path, table.filter(like="thickness"), table[["age", "sex", "site"]], exclude=exclude)
    assert expected in cli("check", study, status=status)
