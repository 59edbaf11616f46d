import csv
import gzip
import io

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from neurocohort.storage import InputError
from neurocohort.storage.readers.tables import read_table
from neurocohort.storage.writers.tables import write_table
from studies import read_features

CLEAN = "id,site,age\n0050772,Zürich,31.5\n0050773,Köln,40\n"
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16, big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "tabs": CLEAN.replace(",", "\t").encode(),
    "title row": b"Export, version 2\n\n" + CLEAN.encode(),
    "empty rows": CLEAN.replace("\n", "\n,,\n\n").encode(),
    "spaces": CLEAN.replace(",", " , ").encode(),
    "gzipped": gzip.compress(CLEAN.encode("utf-16")),
    "bare CR": CLEAN.replace("\n", "\r").encode(),
    "capitals": CLEAN.replace("id,site,age", "ID,Site,AGE").encode(),
}


def read(tmp_path, content, name="table.csv"):
    (tmp_path / name).write_bytes(content)
    return read_table(tmp_path / name, id_column="id")


def assert_clean(table):
    assert table.column("id") == ["0050772", "0050773"]
    assert table.column("site") == ["Zürich", "Köln"]
    assert table.numbers("age").tolist() == [31.5, 40]


@pytest.mark.parametrize("form", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    table = read(tmp_path, SAVED[form])
    assert_clean(table)
    assert bool(table.notes) == (form == "code page")


def test_a_workbook_keeps_the_zeros_that_it_shows(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Title"], ["id", "site", "age"], [50772, "Zürich", 31.5], ["0050773", "Köln", 40]):
        book.active.append(row)
    book.active["A3"].number_format = "0000000"
    book.save(tmp_path / "table.xlsx")
    assert_clean(read_table(tmp_path / "table.xlsx", id_column="id"))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"id,age\n", "no rows"),
        (b"idd,age\na,1\n", "Did you mean `idd`"),
        (b"id,age\na,1\nb,2\na,3\n", "a on line 2, a on line 4"),
        (b"id,age\n,1\n", "empty on line 2"),
        (b"id,age\na,1,5\n", "line 2 has more values"),
        (b'id,age\na,"1\nb,2\n', "unclosed quote"),
        (b"id,age\na,old\n", "'old' on line 2"),
        (b"id;age\na;1,234\n", "decimals or thousands"),
        (b"id,age,age\na,1,2\n", "2 columns named"),
        (CLEAN.encode("utf-16-be"), "UTF-16 without a BOM"),
        (b"\x00\x00\x00\x01\x00\x00", "not a text file"),
    ],
)
def test_a_bad_table_names_its_fault(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content).numbers("age")


@given(
    cells=st.lists(st.text('ab ,;"\t|é', max_size=6).map(str.strip), min_size=1, max_size=5),
    separator=st.sampled_from(",;\t"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_what_the_csv_module_writes_is_read_back(tmp_path_factory, cells, separator, encoding):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([("id", "note"), *enumerate(cells)])
    assert read(tmp_path_factory.mktemp("table"), text.getvalue().encode(encoding)).column("note") == cells


def test_features_are_joined_by_id(tmp_path):
    (tmp_path / "f.csv").write_text("id,a,b\n02,3,NA\nsub-01,1,2\n09,5,6\n")
    table = read_features(tmp_path / "f.csv", subjects=["sub-01", "sub-02"])
    np.testing.assert_array_equal(table.values, [[1, 2], [3, np.nan]])
    assert "09" in table.notes[0].text
    with pytest.raises(InputError, match=r"no row for 2\. Its ids that match no participant: 02, 09"):
        read_features(tmp_path / "f.csv", subjects=["sub-01", "2"])


def test_exported_text_is_never_a_formula(tmp_path):
    write_table(tmp_path / "t.tsv", {"=id": ["=1+1", "@x", "a\tb"], "value": [-1.5, np.nan, 2]})
    rows = list(csv.reader((tmp_path / "t.tsv").read_text().splitlines(), delimiter="\t"))
    assert rows == [["'=id", "value"], ["'=1+1", "-1.5"], ["'@x", "n/a"], ["a\tb", "2"]]
