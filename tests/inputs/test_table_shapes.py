"""Numbers, rows and formats of tables that are told by what they hold."""

import numpy as np
import pandas as pd
import pytest

from neurocohort.jobs.analyses.registry import load_study
from neurocohort.jobs.validation.study import validate_study
from neurocohort.storage import InputError
from neurocohort.storage.readers.tables import open_table, read_table
from studies import read_features, table_study

VOLUMES = np.round(np.linspace(960_000, 1_700_000, 40)) + 0.5
GROUPED = {
    "commas": lambda value: f"{value:,.1f}",
    "points": lambda value: f"{value:,.1f}".translate(str.maketrans(",.", ".,")),
    "spaces": lambda value: f"{value:,.1f}".replace(",", " "),
    "narrow spaces": lambda value: f"{value:,.1f}".replace(",", "\u202f").replace(".", ","),
    "apostrophes": lambda value: f"{value:,.1f}".replace(",", "'"),
    "commas, whole": lambda value: f"{value // 1:,.0f}",
    "points, whole": lambda value: f"{value // 1:,.0f}".replace(",", "."),
}


@pytest.fixture
def study(tmp_path):
    return table_study(tmp_path, 40)


def validated(study):
    return validate_study(load_study(study.file))


def read(tmp_path, text, name="table.csv"):
    (tmp_path / name).write_text(text)
    return read_table(tmp_path / name, id_column="id")


@pytest.mark.parametrize("marks", GROUPED)
def test_a_covariate_with_thousands_marks_is_a_number(study, marks):
    study.table["icv"] = list(map(GROUPED[marks], VOLUMES))
    study.settings["covariates"] = ["icv"]
    expected = VOLUMES // 1 if "whole" in marks else VOLUMES
    np.testing.assert_array_equal(validated(study).participants.covariates["icv"], expected)


def test_a_feature_with_thousands_marks_is_a_number(tmp_path):
    (tmp_path / "f.csv").write_text('id,icv,thickness\na,"1,523,456",2.345\nb,"987,654",2.456\n')
    assert read_features(tmp_path / "f.csv", ["a", "b"]).values.tolist() == [[1523456, 2.345], [987654, 2.456]]


@pytest.mark.parametrize("form", ["{:.0f} ml", "{:.0f}%", "~{:.0f}"])
def test_numbers_with_a_unit_are_no_categories(study, cli, form):
    study.table["icv"] = list(map(form.format, VOLUMES / 1000))
    study.settings["covariates"] = ["icv"]
    assert "column `icv` should hold numbers" in cli("check", study.file, status=2)


@pytest.mark.parametrize(
    "legend",
    ["Their id,Age in months,Sex at birth", ",years,", ",-,-", "ID,Age,Sex\n,(years),", "guid,age,sex"],
)
def test_a_row_of_descriptions_is_no_subject(tmp_path, legend):
    table = read(tmp_path, f"id,interview_age,sex\n{legend}\ns1,120,M\ns2,130,F\ns3,125,F\n")
    assert table.column("id") == ["s1", "s2", "s3"]
    assert table.numbers("interview_age").tolist() == [120, 130, 125]
    assert table.notes[0].text.startswith("line 2 describes the columns")


@pytest.mark.parametrize("first", ["s0,unknown,M", "pilot,NA,M"])
def test_a_first_subject_without_numbers_is_kept(tmp_path, first):
    assert len(read(tmp_path, f"id,age,sex\n{first}\ns1,20,M\ns2,30,F\ns3,25,F\n").rows) == 4


@pytest.mark.parametrize("labelled", [True, False])
def test_a_transposed_table_of_features_is_named(study, cli, labelled):
    pd.read_csv(study.root / "profile.csv", index_col=0).T.to_csv(study.root / "profile.csv", index=labelled)
    assert "profile.csv is transposed" in cli("check", study.file, status=2)
    assert "profile.csv is transposed" in cli("init", study.root, "-o", study.root / "new.yaml", status=2)


def test_a_transposed_table_of_participants_is_named(study, cli):
    file = study.file
    study.table.T.to_csv(study.root / "participants.tsv", sep="\t", header=False)
    assert "is it transposed?" in cli("check", file, status=2)


@pytest.mark.parametrize(("name", "program"), [("a.sav", "SPSS"), ("a.DTA", "Stata"), ("a.xls", "Excel 97")])
def test_another_programs_table_is_named_with_the_remedy(tmp_path, name, program):
    with pytest.raises(InputError, match=f"format of {program}, which is not read. Export it as CSV"):
        read(tmp_path, "\0", name)


@pytest.mark.parametrize("name", ["FA | Instance 2 | Array 0", "FA; left; mean", "FA\tleft"])
def test_a_mark_in_a_name_is_no_separator(tmp_path, name):
    assert read(tmp_path, f"id,{name}\na,0.5\nb,0.6\n").numbers(name).tolist() == [0.5, 0.6]


def test_a_table_of_ids_alone_may_have_a_space_in_its_header(tmp_path):
    (tmp_path / "t.csv").write_text("Subject ID\na\nb\n")
    assert read_table(tmp_path / "t.csv", id_column="Subject ID").column("Subject ID") == ["a", "b"]


def test_a_ragged_file_that_would_fill_the_memory_is_refused(tmp_path):
    with pytest.raises(InputError, match="over the limit"):
        read(tmp_path, "id" + ",a" * 50_000 + "\n1,2" * 50_000)


def test_a_line_break_in_a_cell_does_not_shift_the_lines_of_messages(tmp_path):
    with pytest.raises(InputError, match="'old' on line 5"):
        read(tmp_path, 'id,note,age\na,"moved\na lot",1\n\nb,,old\n').numbers("age")


def test_two_stray_quotes_swallow_no_subject(tmp_path):
    with pytest.raises(InputError, match="line 2: a cell spans several rows"):
        read(tmp_path, 'id,age,note\na,1,"\nb,2,\nc,3,"\nd,4,\n')


@pytest.mark.parametrize("place", ["89°", "±3", "窖饺侈痘", "Œuvre"])
def test_valid_utf8_is_never_taken_for_a_code_page(tmp_path, place):
    (tmp_path / "t.csv").write_bytes(f"id,site\n1,{place}\n".encode())
    assert read_table(tmp_path / "t.csv", id_column="id").column("site") == [place]


def test_the_fast_reading_of_numbers_agrees_with_python(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(5, 2100)) * 10.0 ** rng.integers(-30, 30, (5, 2100))
    forms = ["{!r}", "{:.3e}", "{:+.5E}", "{:.0f}.", "{:.4f} "]
    cells = [[rng.choice(forms).format(value) for value in row] for row in values.tolist()]
    pd.DataFrame(cells, index=pd.Index(list("abcde"), name="id")).add_prefix("v").to_csv(tmp_path / "f.csv")
    expected = [list(map(float, row)) for row in cells[::-1]]
    np.testing.assert_array_equal(read_features(tmp_path / "f.csv", list("edcba")).values, expected)


def test_a_long_table_that_is_parsed_in_parts_agrees_with_pandas(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([[f"s{n}" for n in range(60)], list("abcde"), range(1000)])
    long = pd.Series(rng.uniform(size=len(rows)).round(6), rows).sample(frac=0.95, random_state=0)
    long.to_csv(tmp_path / "f.csv", header=["fa"], index_label=["id", "tract", "node"])
    expected = long.unstack([1, 2]).sort_index(axis=1)
    table = read_features(tmp_path / "f.csv", expected.index.tolist(), feature=["tract", "node"], value="fa")
    np.testing.assert_array_equal(table.values, expected)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_large_file_names_the_line_of_its_fault(tmp_path, newline):
    rows = ["My study", "", "id,note,age", *(f"s{n},{'x' * 100},{n}" if n % 1000 else "" for n in range(120_000))]
    (tmp_path / "t.csv").write_text("\n".join([*rows, "short", "last,,old"]), newline=newline)
    with pytest.raises(InputError, match="'old' on line 120005"):
        open_table(tmp_path / "t.csv", ["id"]).numbers("age")


def test_numbers_that_could_be_the_ids_in_two_columns_are_not_guessed(tmp_path):
    rows = [f"{node},{who},{who + node / 10}" for who in (1, 2, 3) for node in (1, 2, 3)]
    (tmp_path / "f.csv").write_text("\n".join(["node,who,value", *rows]))
    with pytest.raises(InputError, match="the ids could be in node, who"):
        read_features(tmp_path / "f.csv", ["1", "2", "3"], feature=["node"])
