import pytest

from neurocohort.storage import InputError
from neurocohort.storage.readers.yaml_files import read_yaml

BOMB = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 12)
)


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "study.yaml").write_bytes(text.encode(encoding))
    return read_yaml(tmp_path / "study.yaml", [])


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_scalars_stay_text(tmp_path, encoding):
    found = read(tmp_path, "ids: [0050772, NO, 1e3, 1:30, é]\r\nnothing:\r\n", encoding)
    assert found == {"ids": ["0050772", "NO", "1e3", "1:30", "é"], "nothing": None}


def test_merged_keys_give_way_to_own_ones(tmp_path):
    assert read(tmp_path, "a: &a {x: 1, y: 2}\nb: {y: 3, <<: *a}")["b"] == {"x": "1", "y": "3"}


def test_a_tag_builds_nothing(tmp_path):
    with pytest.raises(InputError, match="line 1: could not determine a constructor"):
        read(tmp_path, "a: !!python/object/apply:len [[]]")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", "line 3: the key `a` comes twice"),
        ("path: {id}/fa.nii", "braces needs quotes"),
        ("a:\n\tb: 1", "not tabs"),
        ("a: “x”", "typographic quotes"),
        ("a: &a [*a]", "limit"),
        (BOMB, "limit of 100,000 values"),
        ("[" * 5000, "limit of 32 levels"),
    ],
    ids=range(7),
)
def test_bad_yaml_names_its_fault(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
