import numpy as np
import pytest

from neurocohort.storage.errors import InputError
from neurocohort.storage.readers.landmarks import read_landmarks

ROWS = ["id,landmark,x,y", "01,2,1,0", "01,10,0,1.5", "01,tip,0,0", "02,Tip,3,3", "02,10,3,5", "02,2,4,3"]


def read(tmp_path, rows, subjects=("01", "02")):
    (tmp_path / "marks.csv").write_text("\n".join(rows))
    return read_landmarks(tmp_path / "marks.csv", id_column="id", subjects=subjects)


def test_landmarks_are_matched_by_name_in_any_order_and_dialect(tmp_path):
    plain = read(tmp_path, ROWS)
    assert plain.names == ["2", "10", "tip"]
    np.testing.assert_array_equal(plain.points, [[[1, 0], [0, 1.5], [0, 0]], [[4, 3], [3, 5], [3, 3]]])
    european = ["Marks", "ID;Landmark;X;Y;Z", *(row.replace(",", ";").replace(".", ",") + ";" for row in ROWS[:0:-1])]
    np.testing.assert_array_equal(read(tmp_path, european, ["sub-01", "sub-02"]).points, plain.points)
    solid = read(tmp_path, [ROWS[0] + ",z", *(f"{row},7" for row in ROWS[1:])])
    np.testing.assert_array_equal(solid.points, np.dstack([plain.points, np.full((2, 3), 7)]))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS[:-1], "02: .* no place for landmark 2"),
        ([*ROWS[:-1], "02,2,n/a,3"], "02: .* no place for landmark 2"),
        ([*ROWS, "01,10,2,2"], "01: .* more than one row for landmark 10"),
        ([*ROWS[:-2], "02,10,3,3", "02,2,3,3"], "02: .* at one place"),
        ([*ROWS, "02,,1,1"], "`landmark` is empty on line 8"),
        (ROWS[:4], "no row for 02"),
        ([row for row in ROWS if ",10," not in row], "names 2 landmarks"),
        (["id,landmark,x,why", *ROWS[1:]], "no column `y`"),
    ],
)
def test_bad_landmarks_are_named(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, rows)
