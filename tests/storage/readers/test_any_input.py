"""Whatever a file holds, a reader gives a result or an ``InputError``; and what was written is read back."""

from contextlib import suppress

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from neurocohort.jobs.analyses.registry import load_study
from neurocohort.storage.errors import InputError
from neurocohort.storage.readers.gradients import read_gradients
from neurocohort.storage.readers.images import open_image
from neurocohort.storage.readers.landmarks import read_landmarks
from neurocohort.storage.readers.sidecars import find_correction, read_sidecar
from neurocohort.storage.readers.yaml_files import read_yaml
from neurocohort.storage.writers.images import write_gradients
from studies import AFFINE, read_features, save, tensor_signal

STUDY = """\
participants: p.tsv
group: {column: Dx, patient: Sz, control: Hc}
covariates: [Age]
inputs:
  Scan: {kind: dwi, path: "{id}/D.nii", correct_motion: false, fit: ols}
analyses:
  Main: {kind: classify, measures: [fa], adjust: [Age], splits: leave-site-out, components: auto, where: {Kind: Auto}}
"""
TEXTS = {
    "study.yaml": STUDY,
    "features.csv": "id,a,b\n1,0.5,2\n2,1.5,NA\n",
    "long.csv": "id,tract,node,fa\n1,a,0,0.5\n1,a,1,0.6\n2,a,0,NA\n2,b,1,0.4\n",
    "marks.csv": "id,landmark,x,y\n1,a,0,0\n1,b,1,0\n1,c,0,1\n",
    "dwi.json": '{"PhaseEncodingDirection": "j-", "SliceThickness": 3}',
    "dwi.eddy_parameters": "0 0 0 0 0 0\n" * 22,
}
JUNK = st.sampled_from(
    [b"", b"\0", b"\xff", b"\n", b"\t", b"1e999", b"nan", b"-", *(bytes([c]) for c in b"\"',;:{}[]#&*9")]
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, (signal, bval, bvec) = tmp_path_factory.mktemp("any"), tensor_signal((1, 0, 0), (2, 2, 2))
    save(folder / "dwi.nii", signal)
    write_gradients(folder / "dwi", bval, bvec, AFFINE)
    for name, text in TEXTS.items():
        (folder / name).write_text(text)
    return folder


def read_scan(file):
    image = open_image(file.with_name("dwi.nii"))
    return read_gradients(image), read_sidecar(image, []), find_correction(image, []), image.read()


READERS = {
    "study.yaml": load_study,
    "features.csv": lambda file: read_features(file, ["1", "2"]),
    "long.csv": lambda file: read_features(file, ["1", "2"], feature=["tract", "node"], value="fa"),
    "marks.csv": lambda file: read_landmarks(file, id_column="id", subjects=["1"]),
    **dict.fromkeys(["dwi.bval", "dwi.bvec", "dwi.json", "dwi.eddy_parameters", "dwi.nii"], read_scan),
}


@pytest.mark.parametrize("name", READERS)
@given(edits=st.lists(st.tuples(st.integers(0, 350), st.integers(0, 3), JUNK), min_size=1, max_size=4))
def test_a_damaged_file_is_read_or_refused(folder, name, edits):
    content = sound = (folder / name).read_bytes()
    assert READERS[name](folder / name)
    for place, length, junk in edits:
        content = content[: place % len(sound)] + junk + content[place % len(sound) + length :]
    try:
        (folder / name).write_bytes(content)
        with suppress(InputError):
            READERS[name](folder / name)
    finally:
        (folder / name).write_bytes(sound)


WORDS = st.text("ab0 :#'é-", min_size=1, max_size=5)


@given(
    data=st.recursive(
        WORDS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=3), max_leaves=6
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_yaml_is_read_back(folder, data, encoding, newline):
    (folder / "any.yaml").write_text(yaml.safe_dump(data, allow_unicode=True), encoding=encoding, newline=newline)
    assert read_yaml(folder / "any.yaml", []) == data


@given(seed=st.integers(0, 1000), separator=st.sampled_from([" ", "\t", ", "]), in_columns=st.booleans())
def test_gradients_are_read_back_on_any_grid(tmp_path_factory, seed, separator, in_columns):
    folder, (signal, bval, bvec) = tmp_path_factory.mktemp("grid"), tensor_signal((1, 0, 0), (2, 2, 2))
    affine = np.eye(4)
    affine[:3, :3] = np.linalg.qr(np.random.default_rng(seed).normal(size=(3, 3)))[0] * [2, 3, (-1) ** seed]
    write_gradients(folder / "dwi", bval, bvec, affine)
    rows = np.loadtxt(folder / "dwi.bvec")
    np.savetxt(folder / "dwi.bvec", rows.T if in_columns else rows, delimiter=separator)
    np.testing.assert_allclose(
        read_gradients(open_image(save(folder / "dwi.nii", signal, affine))).bvec, bvec, atol=1e-5
    )


def test_a_study_in_capitals_is_the_same_study(folder, tmp_path):
    text = STUDY
    for word in (
        "participants",
        "group",
        "column",
        "inputs",
        "kind: dwi",
        "correct_motion: false",
        "fit: ols",
        "classify",
        "[fa]",
        "adjust: [Age]",
        "leave-site-out",
        "components: auto",
        "where",
    ):
        text = text.replace(word, word.upper())
    (tmp_path / "study.yaml").write_text(text)
    assert load_study(tmp_path / "study.yaml").model_dump() == load_study(folder / "study.yaml").model_dump()
    (tmp_path / "study.yaml").write_text(text + "participants: other.tsv")
    with pytest.raises(InputError, match="PARTICIPANTS"):
        load_study(tmp_path / "study.yaml")
