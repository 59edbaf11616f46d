"""What `init` tells from the contents of tables and images, and what it asks."""

import numpy as np
import pandas as pd
import pytest

from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.validation.study import validate_study
from studies import answer, save

GROUPS = np.array(["patient", "control"] * 20)
IDS = [f"P{number:03}" for number in range(40)]


def noise(rows=40, seed=0):
    values = np.random.default_rng(seed).normal(0.5, 0.03, (rows, 12)).round(4)
    return pd.DataFrame(values).add_prefix("roi")


def write(path, *parts, **columns):
    pd.concat([pd.DataFrame(columns), *parts], axis=1).to_csv(path, index=False)


def started(cli, folder, *answers):
    """Give the study that `init` writes, which `check` has to reject for as long as a question is open."""
    said = cli("init", folder)
    assert ("QUESTION" in said) == bool(answers)
    if answers:
        assert "is still FILL_IN" in cli("check", folder / "study.yaml", status=2)
    validated = validate_study(load_study(answer(folder / "study.yaml", *answers)))
    validated.raise_failures()
    return validated


@pytest.mark.parametrize(("ours", "theirs"), [("SubjID", "SubjID"), ("Proband", "eid"), ("", ""), ("Kennung", "")])
@pytest.mark.parametrize("ids", [IDS, list(range(5000, 5400, 10))], ids=["text", "numbers"])
def test_the_id_column_is_the_one_that_matches_the_other_table(tmp_path, cli, ours, theirs, ids):
    decoys = {"id": [f"record{n}" for n in range(40)], "Dx": GROUPS, "Age": np.arange(40) % 13 + 30}
    write(tmp_path / "b.csv", **({ours: ids} | decoys if not ours else decoys | {ours: ids}))
    write(tmp_path / "a.csv", noise()[::-1].reset_index(drop=True), **{theirs: ids[::-1]})
    validated = started(cli, tmp_path)
    assert validated.participants.ids == list(map(str, ids))
    np.testing.assert_array_equal(validated.participants.patient, GROUPS == "patient")
    np.testing.assert_array_equal(validated.tables["a"].values, noise())


def test_the_id_column_is_the_one_that_matches_the_files(tmp_path, cli):
    write(tmp_path / "t.csv", subject=[f"r{n}" for n in range(12)], group=GROUPS[:12], Kennung=IDS[:12])
    for number, (name, group) in enumerate(zip(IDS[:12], GROUPS, strict=False)):
        save(tmp_path / group / f"{group}_{name}_fa.nii.gz", np.full((3, 3, 3), number))
    validated = started(cli, tmp_path)
    assert [sources["fa"].open().image.read().max() for sources in validated.sources.values()] == list(range(12))


def test_a_wildcard_that_fits_two_files_is_rejected(tmp_path, cli):
    write(tmp_path / "t.csv", who=IDS[:12], group=GROUPS[:12])
    for name, group in zip(IDS[:12], GROUPS, strict=False):
        save(tmp_path / group / f"{name}_fa.nii", np.ones((3, 3, 3)))
    cli("init", tmp_path)
    save(tmp_path / "old/P003_fa.nii.gz", np.ones((3, 3, 3)))
    assert "P003: several files fit" in cli("check", tmp_path / "study.yaml", status=2)


def visits(tmp_path, ids, **columns):
    """Write 20 people's three scans, which resemble each other no more than others do."""
    write(tmp_path / "people.csv", scan=ids, group=np.repeat(GROUPS[:20], 3), **columns)
    write(tmp_path / "fa.csv", noise(60), scan=ids)


def assert_three_scans_each(validated):
    persons = validated.participants.person.reshape(20, 3)
    assert (persons == persons[:, :1]).all() and len(set(persons[:, 0])) == 20


def test_a_column_that_repeats_like_a_person_is_asked_about(tmp_path, cli):
    visits(tmp_path, [f"I{n * 7919 % 10007}" for n in range(60)], Probandennummer=np.repeat(IDS[:20], 3))
    assert_three_scans_each(started(cli, tmp_path, "Probandennummer"))


def test_bids_sessions_in_the_ids_are_tied(tmp_path, cli):
    visits(tmp_path, [f"sub-{person:02}_ses-{visit}" for person in range(20) for visit in "abc"])
    assert_three_scans_each(started(cli, tmp_path))


def test_a_pattern_that_fits_no_id_is_rejected(tmp_path, cli):
    visits(tmp_path, [f"{person}.tp{visit}" for person in IDS[:20] for visit in (1, 2, 3)])
    cli("init", tmp_path)
    assert "fits no id, such as P000.tp1" in cli("check", answer(tmp_path / "study.yaml", '"{person}_*"'), status=2)


def test_other_visits_in_the_ids_are_asked_about(tmp_path, cli):
    visits(tmp_path, [f"{person}.tp{visit}" for person in IDS[:20] for visit in (1, 2, 3)])
    assert 'Is "{person}.*" the person' in cli("init", tmp_path, "-o", tmp_path / "other.yaml")
    assert_three_scans_each(started(cli, tmp_path, '"{person}.*"'))


def test_a_score_that_repeats_is_not_asked_about(tmp_path, cli):
    rng = np.random.default_rng(0)
    write(tmp_path / "people.csv", who=IDS, group=GROUPS, iq=rng.integers(90, 110, 40), hand=rng.choice(["L", "R"], 40))
    write(tmp_path / "fa.csv", noise(), who=IDS)
    assert started(cli, tmp_path).participants.person is None


@pytest.mark.parametrize(("column", "events"), [("eventname", ["year 2", "baseline"]), ("Welle", [1, 0])])
def test_of_a_row_for_each_event_the_one_that_all_have_is_taken(tmp_path, cli, column, events):
    write(tmp_path / "people.csv", who=IDS, group=GROUPS)
    rows = pd.concat([noise(25, seed=1), noise()], ignore_index=True)
    write(tmp_path / "dti.csv", rows, who=IDS[:25] + IDS, **{column: np.repeat(events, [25, 40])})
    np.testing.assert_array_equal(started(cli, tmp_path).tables["dti"].values, noise())


def test_events_that_all_have_are_asked_about(tmp_path, cli):
    write(tmp_path / "people.csv", who=IDS, group=GROUPS)
    write(tmp_path / "dti.csv", noise(80), who=IDS * 2, when=np.repeat(["pre", "post"], 40))
    np.testing.assert_array_equal(started(cli, tmp_path, "post").tables["dti"].values, noise(80)[40:])


def test_a_long_table_is_told_by_its_keys_under_any_names(tmp_path, cli):
    write(tmp_path / "people.csv", who=IDS, group=GROUPS)
    rows = [(name, "ab"[n // 6], n % 6, 0, noise().iat[row, n]) for row, name in enumerate(IDS) for n in range(12)]
    rows += [(*row[:3], 12, 0.9) for row in rows[:120]]
    pd.DataFrame(rows, columns=["Kennung", "Bahn", "Punkt", "Monat", "Wert"]).to_csv(tmp_path / "t.csv", index=False)
    np.testing.assert_array_equal(started(cli, tmp_path, "0").tables["wert"].values, noise())


def test_coded_groups_are_asked_about(tmp_path, cli):
    write(tmp_path / "people.csv", who=IDS, group=[1, 0] * 20)
    write(tmp_path / "fa.csv", noise(), who=IDS)
    assert started(cli, tmp_path, "0", "1").participants.patient.tolist() == [False, True] * 20


def test_scores_that_one_code_has_tell_the_patients(tmp_path, cli):
    scores = {f"panss{n}": np.where(GROUPS == "patient", np.arange(40) % 7, np.nan) for n in range(3)}
    write(tmp_path / "people.csv", who=IDS, dx=[2, 1] * 20, **scores)
    write(tmp_path / "fa.csv", noise(), who=IDS)
    assert started(cli, tmp_path).participants.patient.tolist() == [True, False] * 20


@pytest.mark.parametrize(("column", "shift"), [("Zentrum", 0.05), ("dataset", 0)])
@pytest.mark.parametrize("places", [["Ulm", "Kiel"], ["1", "2"]])
def test_a_column_that_behaves_or_is_named_like_a_site_is_asked_about(tmp_path, cli, column, shift, places):
    place = np.repeat(places, 20)
    write(tmp_path / "people.csv", who=IDS, group=GROUPS, **{column: place})
    write(tmp_path / "fa.csv", noise().add(shift * (place == places[0]), axis=0), who=IDS)
    assert started(cli, tmp_path, column).participants.site.tolist() == place.tolist()


@pytest.mark.parametrize(("name", "cause"), [("people.sav", "format of SPSS"), ("people.csv", "unclosed quote")])
def test_a_table_that_cannot_be_read_is_not_passed_over(tmp_path, cli, name, cause):
    (tmp_path / name).write_text('who,group\nP000,"patient\nP001,control\n')
    write(tmp_path / "fa.csv", noise(), who=IDS)
    assert cause in cli("init", tmp_path, status=2)


def test_a_few_rescans_in_the_ids_are_asked_about(tmp_path, cli):
    ids = [f"{name}_BL" for name in IDS] + ["P000_FU", "P003_FU"]
    write(tmp_path / "people.csv", who=ids, group=[*GROUPS, "patient", "control"])
    write(tmp_path / "fa.csv", noise(42), who=ids)
    assert started(cli, tmp_path, '"{person}_*"').participants.person[-2:].tolist() == ["P000", "P003"]


def test_a_table_of_fa_goes_before_one_of_scores(tmp_path, cli):
    write(tmp_path / "people.csv", who=IDS, group=GROUPS)
    write(tmp_path / "cognition.csv", 100 * noise(seed=1), who=IDS)
    write(tmp_path / "dti.csv", noise(), who=IDS)
    assert list(started(cli, tmp_path).tables) == ["dti"]


def test_which_of_two_tables_is_of_scans_is_asked(tmp_path, cli):
    write(tmp_path / "people.csv", who=IDS, group=GROUPS)
    write(tmp_path / "cognition.csv", 100 * noise(seed=1), who=IDS)
    write(tmp_path / "thickness.csv", 5 * noise(), who=IDS)
    assert "Which columns of cognition.csv are measured from the scans?" in cli("init", tmp_path)
    assert "is still FILL_IN" in cli("check", tmp_path / "study.yaml", status=2)


def test_columns_unlike_the_other_features_are_asked_about(tmp_path, cli):
    rng = np.random.default_rng(1)
    write(tmp_path / "people.csv", who=IDS, group=GROUPS)
    write(tmp_path / "fa.csv", noise(), who=IDS, BDI=rng.integers(0, 20, 40), ICV=rng.normal(1500, 90, 40))
    assert "BDI, ICV are unlike the other columns" in cli("init", tmp_path, "-o", tmp_path / "other.yaml")
    np.testing.assert_array_equal(started(cli, tmp_path, "BDI, ICV").tables["fa"].values, noise())


def test_tables_are_not_joined_by_a_count_of_their_rows(tmp_path, cli):
    write(tmp_path / "people.csv", Nr=range(1, 41), who=IDS, group=GROUPS)
    write(tmp_path / "fa.csv", noise(), Nr=range(1, 41), scan=[f"fs_{name}" for name in IDS[::-1]])
    assert "only in `Nr`, which counts their rows" in cli("init", tmp_path, status=2)


def test_two_columns_that_match_alike_are_asked_about(tmp_path, cli):
    write(tmp_path / "people.csv", record=range(101, 141), mri=range(140, 100, -1), group=GROUPS)
    write(tmp_path / "fa.csv", noise(), scan=range(101, 141))
    assert "the ids could be in record, mri" in cli("init", tmp_path, status=2)


def test_a_diagnosis_goes_before_a_trials_arms(tmp_path, cli):
    write(tmp_path / "people.csv", who=IDS, group=np.repeat(["control", "therapy"], 20), diagnosis=GROUPS)
    write(tmp_path / "fa.csv", noise(), who=IDS)
    assert started(cli, tmp_path).study.group.column == "diagnosis"


def test_a_file_for_each_subject_is_joined_by_its_labels(tmp_path, cli):
    write(tmp_path / "people.csv", who=IDS, group=GROUPS)
    expected = noise()
    expected.iloc[5, 2] = np.nan
    for name, values in zip(IDS, expected.to_numpy(), strict=True):
        regions = pd.DataFrame({"Label": range(1, 13), "Mean": values, "StdD": values / 7})
        regions.dropna().to_csv(tmp_path / f"{name}_regions.csv", index=False)
    np.testing.assert_array_equal(started(cli, tmp_path).tables["mean"].values, expected)


def head(number):
    """Give a noisy ball of about 1."""
    ball = np.linalg.norm(np.indices((12, 12, 12)) - 5.5, axis=0) < 5
    return ball * np.random.default_rng(number).uniform(0.6, 1, ball.shape)


def images(tmp_path, name, values):
    write(tmp_path / "people.csv", who=IDS[:10], group=GROUPS[:10])
    for number, subject in enumerate(IDS[:10]):
        save(tmp_path / name.format(subject), values(number))


@pytest.mark.parametrize("name", ["mri/mwp1{}_T1w.nii", "{}_T2w_jacobian.nii.gz", "{}/labels.nii"])
def test_small_fractions_are_a_map_whatever_their_name(tmp_path, cli, name):
    images(tmp_path, name, head)
    assert started(cli, tmp_path).study.aligned_measures == ["image"]


def test_intensities_of_a_whole_head_are_what_their_name_says(tmp_path, cli):
    images(tmp_path, "{}_T1w.nii", lambda number: 900 * head(number) + 10)
    assert started(cli, tmp_path).study.anatomies == ["t1"]


@pytest.mark.parametrize(("name", "background"), [("{}_mprage.nii", 10), ("{}_T1w.nii", 0)])
def test_intensities_that_could_be_a_map_or_a_scan_are_asked_about(tmp_path, cli, name, background):
    images(tmp_path, name, lambda number: 255 * head(number) + background)
    assert "Say so with --kind" in cli("init", tmp_path, status=2)
    assert "`t2` is taken to be of kind t2" in cli("init", tmp_path, "--kind", "t2")


def test_which_of_several_maps_to_analyse_is_asked(tmp_path, cli):
    images(tmp_path, "mwp1{}.nii", head)
    images(tmp_path, "mwp2{}.nii", head)
    assert started(cli, tmp_path, '"mwp2{id}.nii"').sources["P000"]["image"].paths["path"].name == "mwp2P000.nii"


def test_labels_are_told_by_their_values(tmp_path, cli):
    images(tmp_path, "{}_T1w_out.nii", lambda _: (head(0) > 0) * np.repeat([4, 43], 6))
    assert started(cli, tmp_path).study.inputs["ventricle"].left == [4, 5]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "answers", "subjects", "features"),
    [
        ("cnp-schizophrenia-fa", [], 72, 50),
        ("oasis2", ["Demented", "Nondemented", "eTIV, nWBV"], 336, 2),
        ("fcon1000", ['"*_thickness"'], 1078, 150),
        ("travelling-heads", ["dMRI*"], 80, 432),
    ],
)
def test_real_tables_need_no_edit_but_answers(data, tmp_path, cli, name, answers, subjects, features):
    for file in (data / name).iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes())
    (table,) = started(cli, tmp_path, *answers).tables.values()
    assert table.values.shape == (subjects, features)
    assert f"Done: {subjects} subjects" in cli("run", tmp_path / "study.yaml")
