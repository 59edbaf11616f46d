import numpy as np
import pytest

from neurocohort.storage.errors import InputError
from neurocohort.storage.readers.atlases import read_atlas, read_names
from studies import save

NAMES = {1: "Genu, left", 12: "Area 3 é"}
XML = '<?xml version="1.0" encoding="ISO-8859-1"?><atlas><header><type>{}</type></header><data>{}</data></atlas>'
LABELS = '<label index="{}" x="1">Genu, left</label><label index="{}">Area 3 é</label>'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("fsl.xml", XML.format("Label", LABELS.format(1, 12))),
        ("fsl.xml", XML.format("Probabalistic", LABELS.format(0, 11))),
        ("fsl.xml", XML.format("Statistic", LABELS.format(0, 11))),
        ("dseg.tsv", "index\tname\tcolor\n1\tGenu, left\t#fff\n12\tArea 3 é\t#000\n"),
        ("sheet.csv", "My atlas\r\nName;Index\r\nGenu, left;1\r\n\r\nArea 3 é;12\r\n"),
        ("table.txt", "Index\tName\n1\tGenu, left\n12\tArea 3 é\n"),
        ("plain.txt", "1\tGenu, left\r12 Area 3 é\r"),
        ("FreeSurfer.txt", "#No. Label Name: R G B A\n\n1   Genu, left  70 130 180 0\n12  Area 3 é  1 2 3 0\n"),
        ("snap.txt", '# ITK-SnAP\n  1 255 0 0  1 1 1 "Genu, left"\n 12 0 255 0 0.5 1 1 "Area 3 é"\n'),
        ("eyes.lut", "1 1.0 0.0 0.5 Genu, left\n12 0.1 0.2 0.3 Area 3 é\n"),
    ],
)
def test_every_form_gives_the_same_names(tmp_path, name, text, encoding):
    (tmp_path / name).write_bytes(text.encode(encoding))
    assert read_names(tmp_path / name, []) == NAMES


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.txt", "Genu\nSplenium\n", "should be a label's number, then its name"),
        ("a.txt", "1 Genu\n1 Splenium\n", "most labels several names"),
        ("a.txt", "# nothing\n", "names no label"),
        ("a.tsv", "id\tname\n1\tGenu\n", "needs the columns `index` and `name`"),
        ("a.tsv", "index\tname\n1.5\tGenu\n", "line 2: `index` should be a whole number"),
        ("a.xml", "<atlas><label>Genu</label>", "not readable XML"),
        ("a.xml", "<atlas><label>Genu</label></atlas>", "needs a whole number"),
        ("a.xml", '<!DOCTYPE a [<!ENTITY x "y">]><a>&x;</a>', "entities"),
    ],
)
def test_unusable_names_are_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_names(tmp_path / name, [])


def test_the_image_holds_labels(tmp_path):
    (tmp_path / "names.txt").write_text("1 Genu")
    labels = np.arange(8).reshape(2, 2, 2) % 3
    atlas = read_atlas(save(tmp_path / "atlas.nii", labels + 1e-4), tmp_path / "names.txt")
    np.testing.assert_array_equal(atlas.labels, labels)
    with pytest.raises(InputError, match="not an image of labels"):
        read_atlas(save(tmp_path / "blurred.nii", labels / 3), None)
