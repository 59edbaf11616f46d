"""Numbers that repeat far outside their column's others: in a study, in a Dataset, and for a model's new people."""

import shutil
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

from neurocohort import pipeline
from neurocohort.jobs import predict, run
from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.validation.missing_codes import Declared
from neurocohort.jobs.validation.study import validate_study
from neurocohort.pipeline.analyses.design.screening import screen_features
from neurocohort.pipeline.inference.missing_codes import codes_by_column
from neurocohort.storage import InputError
from studies import QUICK, save_features, table_study

COUNT = 60
DRAWS = {
    "fa": lambda rng, shape: rng.normal(0.5, 0.03, shape).round(4),
    "rounded fa": lambda rng, shape: rng.normal(0.5, 0.03, shape).round(2),
    "ventricles": lambda rng, shape: rng.lognormal(9, 0.5, shape).round(1),
    "ages": lambda rng, shape: rng.integers(18, 90, shape),
    "ceiling": lambda rng, shape: 30 - rng.poisson(2, shape),
    "short scale": lambda rng, shape: rng.integers(0, 4, shape),
    "counts": lambda rng, shape: rng.negative_binomial(0.5, 0.2, shape),
    "lesion loads": lambda rng, shape: (rng.lognormal(0, 1.2, shape) * (rng.random(shape) < 0.6)).round(2),
    "clipped z-scores": lambda rng, shape: rng.normal(0, 1.5, shape).clip(-3, 3).round(2),
}


def drawn(kind="fa", columns=12, seed=0):
    return DRAWS[kind](np.random.default_rng(seed), (COUNT, columns)).astype(float)


def codes_of(values, **options):
    codes = {}
    for code, columns in codes_by_column([""] * values.shape[1], values, **options).items():
        codes[code.value] = sorted([*codes.get(code.value, ()), *columns])
    return codes


def study_of(folder, values):
    study = table_study(folder, COUNT)
    save_features(study, values)
    return study


@pytest.mark.parametrize("subjects", [2, 12, 52])
@pytest.mark.parametrize("code", [-4, -2, -3.5, -0.5, 9, 555, 1e30, -3.14159])
def test_any_number_that_repeats_far_outside_a_feature_is_a_code(code, subjects):
    values = drawn()
    values[:subjects, 2] = code
    assert codes_of(values) == {code: [2]}


@pytest.mark.parametrize("kind", ["ventricles", "ages", "ceiling", "short scale", "counts", "lesion loads"])
@pytest.mark.parametrize("are_features", [True, False])
def test_a_negative_number_that_repeats_where_no_other_is_negative_is_a_code(kind, are_features):
    values = drawn(kind, 1)
    values[:3] = -4
    assert codes_of(values, are_features=are_features) == {-4: [0]}


def test_a_lone_outlier_does_not_hide_a_code_beyond_it():
    values = drawn("ages", 1)
    values[:13, 0] = [-3, *[-4] * 12]
    assert -4 in codes_of(values, are_features=False)


def test_nine_is_a_code_in_a_short_scale():
    values = drawn("short scale", 1)
    values[:2] = 9
    assert codes_of(values, are_features=False) == {9: [0]}


def test_several_codes_at_both_ends_of_a_column_are_all_found():
    values = drawn("ceiling", 1)
    values[:15, 0] = np.repeat([-4, -1, -8, 555, 666], 3)
    assert set(codes_of(values)) == {-4, -1, -8, 555, 666}


@pytest.mark.parametrize(("kind", "code"), [("rounded fa", 9), ("ventricles", -3.5), ("counts", 555)])
def test_a_code_that_each_column_has_once_is_found(kind, code):
    values = drawn(kind)
    values[range(8), range(8)] = code
    assert codes_of(values) == {code: list(range(8))}


@pytest.mark.parametrize("kind", DRAWS)
def test_true_values_are_no_codes(kind):
    assert not any(codes_of(drawn(kind, 50, seed)) for seed in range(10))


def test_an_outlier_that_repeats_with_a_persons_visits_is_no_code():
    loads = np.append(np.random.default_rng(0).uniform(1, 10, 19), 31.874)
    assert not codes_of(np.repeat(loads, 3)[:, None], are_features=False)


def test_the_far_end_of_a_bipolar_scale_is_no_code():
    handedness = np.append(np.tile([60.0, 70, 80, 90, 100], 6), [-100, -100])
    assert not codes_of(handedness[:, None], are_features=False)


@pytest.mark.parametrize("code", [-4, 1234567, 1e30])
@pytest.mark.parametrize("is_long", [False, True])
def test_a_study_stops_until_it_declares_a_features_code(tmp_path, code, is_long):
    values = drawn()
    values[1:24:2, 2] = code
    study = study_of(tmp_path, values)
    entry = study.settings["inputs"]["profile"]
    if is_long:
        wide = pd.read_csv(tmp_path / "profile.csv")
        wide.melt("participant_id", var_name="node").to_csv(tmp_path / "profile.csv", index=False)
        entry["feature"] = "node"
    with pytest.raises(InputError, match=r"profile.csv: `node2` is \S+ for sub-01, sub-03") as raised:
        validate_study(load_study(study.file))
    entry["missing"] = {"node2": [str(raised.value).split("{node2: [")[1].split("]")[0]]}
    table = validate_study(load_study(study.file)).tables["profile"]
    np.testing.assert_array_equal(np.isnan(table.values[:, table.names.index("node2")]), values[:, 2] == code)


@pytest.mark.parametrize(
    "keys",
    [
        {"covariates": ["score"]},
        {"analyses": {"main": {"kind": "regions", "effect": "score"}}},
        {"analyses": {"main": {"kind": "regress", "target": "score"}}},
    ],
    ids=["covariate", "effect", "target"],
)
def test_a_code_that_most_subjects_have_in_a_score_stops_the_study(tmp_path, keys):
    study = study_of(tmp_path, drawn())
    study.table["score"] = np.where(np.arange(COUNT) < 40, -3.5, drawn("ages", 1)[:, 0])
    study.settings |= keys
    with pytest.raises(InputError, match=r"`score` is -3.5 for sub-00.*missing: \{score: \[-3.5\]\}"):
        validate_study(load_study(study.file))


def test_a_dataset_with_a_code_is_rejected():
    values = drawn().astype(np.float32)
    values[:24:2, 2] = -4.4
    cohort = xr.Dataset({"fa": (("subject", "feature"), values), "group": ("subject", ["patient", "control"] * 30)})
    with pytest.raises(pipeline.DataError, match=r"is -4.4\d* for 0, 2, 4"):
        pipeline.regions(cohort, permutations=0)


def test_screening_a_wide_table_makes_no_copy_of_it(tmp_path):
    values = np.random.default_rng(0).normal(0.5, 0.03, (300, 20_000))
    names = [f"node{number}" for number in range(values.shape[1])]
    labels = {"group": np.array(["patient", "control"] * 150)}
    declared = Declared(load_study(table_study(tmp_path).file))
    tracemalloc.start()
    try:
        screen_features("fa", names, values, names[:300], labels, declared)
        assert tracemalloc.get_traced_memory()[1] < values.nbytes
    finally:
        tracemalloc.stop()


def test_no_real_table_of_features_has_a_code(data):
    files = "fcon1000/fcon1000.csv", "abide-freesurfer/aseg_table.tsv", "cnp-schizophrenia-fa/fa.tsv"
    rng = np.random.default_rng(0)
    for file in files:
        values = pd.read_csv(data / file, sep="\t" if file.endswith("tsv") else ",").select_dtypes("number").to_numpy()
        assert not codes_of(values)
        assert not any(codes_of(rng.permutation(values)[:rows]) for rows in range(20, 101, 10))


@pytest.fixture(scope="module")
def trained(tmp_path_factory, client):
    """Models of FA and of one skewed volume, `node11`."""
    values = np.column_stack([drawn(columns=11), drawn("ventricles", 1)])
    study = study_of(tmp_path_factory.mktemp("trained"), values)
    study.values = values
    study.table["education"] = drawn("ceiling", 1)[:, 0] - 14
    study.table["smokes"] = np.arange(COUNT) % 5 // 4
    study.table["dose"] = drawn("lesion loads", 1, seed=1)[:, 0]
    study.settings["covariates"] = ["age", "education", "smokes", "dose"]
    of_age = {"kind": "regress", "target": "age", "splits": QUICK["splits"], "permutations": 0}
    study.settings["analyses"]["age"] = of_age
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("neurocohort.jobs.analyses.reporting.write_report", lambda study: None)
        run(study.file, client)
    return study


def scores_of_one(study, folder, client, model=None, **cells):
    person = study.table[:1].assign(participant_id="new")
    features = pd.DataFrame(study.values[:1], columns=[f"node{number}" for number in range(12)])
    features.insert(0, "participant_id", "new")
    for name, value in cells.items():
        (features if name in features else person)[name] = value
    person.to_csv(folder / "new.csv", index=False)
    features.to_csv(folder / "profile.csv", index=False)
    return predict(model or study.out / "models/main.zarr", folder / "new.csv", client)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("column", "value"),
    [
        *(("age", value) for value in (-4, 0, 555)),
        *(("node2", value) for value in (-4, 9, 1e30, -3.14159)),
        *[("education", 88), ("smokes", 9), ("dose", -2), ("node11", -4)],
    ],
)
def test_a_model_rejects_an_impossible_value_of_one_new_person(trained, tmp_path, client, column, value):
    with pytest.raises(InputError, match=rf"`{column}` is \S+ for new \(about"):
        scores_of_one(trained, tmp_path, client, **{column: value})


@pytest.mark.slow
@pytest.mark.parametrize(("column", "value"), [("age", 95), ("smokes", 1), ("node2", 0.3), ("node11", 70000)])
def test_a_model_scores_an_unusual_value(trained, tmp_path, client, column, value):
    assert np.isfinite(scores_of_one(trained, tmp_path, client, **{column: value})["score"]).all()


@pytest.mark.slow
def test_a_negative_target_is_not_used_for_validation(trained, tmp_path, client):
    scores = scores_of_one(trained, tmp_path, client, trained.out / "models/age.zarr", age=-4)
    assert "`age` is a code, or in another unit, for new (-4)" in " ".join(scores.attrs["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("column", ["age", "node2"])
def test_a_model_that_does_not_say_what_is_never_negative_rejects_a_code(trained, tmp_path, client, column):
    model = shutil.copytree(trained.out / "models/main.zarr", tmp_path / "main.zarr")
    attrs = zarr.open_group(model, mode="r+").attrs
    del attrs["never_negative_columns"], attrs["never_negative_features"]
    with pytest.raises(InputError, match=f"`{column}` is -4 for new"):
        scores_of_one(trained, tmp_path, client, model, **{column: -4})
