import csv
import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optihold import FileFormatError, InputError, LimitError, OptiholdWarning
from optihold.limits import MAX_FILE_BYTES
from optihold.tables import read_states, write_table

NAMES = ["a", "b", "theta"]
STARTS = [[0.5, -1.25, 3.0], [1234.5, 0.0, -0.001]]
CLEAN = "a,b,theta\n0.5,-1.25,3\n1234.5,0,-1e-3\n"
ROWS = CLEAN.partition("\n")[2]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, names=NAMES, **options):
        path = tmp_path / "starts"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_states(path, names, **options).tolist()

    return read


def npy(array, **options):
    buffer = io.BytesIO()
    np.save(buffer, array, **options)
    return buffer.getvalue()


SAME = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "utf-16-le": CLEAN.encode("utf-16-le"),
    "code page": ("Départs à 20°\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "semicolons, no header": SEMICOLONS.partition("\n")[2],
    "semicolons, points": CLEAN.replace(",", ";"),
    "sep line": "sep=;\n" + SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs, decimal commas": SEMICOLONS.replace(";", "\t"),
    "spaces": ROWS.replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "title": "Starts for run 7\n\n" + CLEAN,
    "padded title": "Starts,,\n,,\n" + CLEAN,
    "title with commas and numbers": "Starts, robot, tests\nYear,2024\n" + CLEAN,
    "title, no header": "Starts for a robot\n" + ROWS,
    "title that starts with a number": "2 starts\n" + CLEAN,
    "blank rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "no header": ROWS,
    "margin": ",0.5,-1.25,3,\n,1234.5,0,-1e-3,\n",
    "order and case": "THETA,A,B\n3,0.5,-1.25\n-1e-3,1234.5,0\n",
    "greek": "θ,a,b\n3,0.5,-1.25\n-1e-3,1234.5,0\n",
    "other columns": ',b,note,theta,a\n0,-1.25,"x, y",3,0.5\n#1,0,,-1e-3,1234.5\n',
    "savetxt": "# theta a b\n3 0.5 -1.25\n-1e-3 1234.5 0\n",
    "comments": "# by hand\n" + CLEAN + "# 1,2,3\n",
    "joined files": "a,b,theta\n0.5,-1.25,3\n\ufeffa,b,theta\n1234.5,0,-1e-3",
    "quoted thousands": '"0.5","-1.25","3"\n"1,234.5","0","-0.001"\n',
    "grouped": "0,5;−1,25;3\n1.234,5;0;-0,001\n",
    "grouped by spaces": "0,5;-1,25;3\n1\u202f234,5;0;-1D-3\n",
    "npy": npy(np.asfortranarray(STARTS).astype(">f8")),
    "npy fields": npy(np.rec.fromarrays(np.transpose(STARTS)[::-1], names="Theta,b,a")),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_file_as_people_save_it_reads_as_a_clean_one(read, content):
    assert read(content) == STARTS


REFUSED = {
    "a,b,theta\n1,2,3\n\n1,x,3\n": "row 4, state b: 'x'",
    "a,b,theta\n1,,3\n": "row 2, state b: the cell is empty",
    "a,b,theta\n1,2\n": "row 2, state theta: the cell is empty",
    "a,b,theta\n1,2,nan\n": "row 2, state theta",
    "a,b,theta\n1,2,1e999\n": "too large",
    "a,b,theta\n1,2,10²\n": "row 2, state theta",
    "a,b,theta\n1,2,1_0\n": "row 2, state theta",
    "#N/A,2,3\n1,2,3\n": "row 1, state a",
    "1x,2,3\n1,2,3\n": "row 1, state a",
    "nan,nan,nan\n1,2,3\n": "row 1, state a",
    "a,b,theta\n0,5,1,5,2,5\n": "row 2 has 6 cells",
    "1,2,3\n1,2\n": "row 2 has 2 cells",
    "1,2,3\nb,a,theta\n1,2,3\n": "row 2, state a",
    "a,b,theta\n1,2,3\nb,a,theta\n1,2,3\n": "row 3, state a",
    "x,y,z\n1,2,3\n": "row 1 looks like a header",
    "b,a,phi\n1,2,3\n": "no column theta",
    "# b a phi\n1 2 3\n": "no column theta",
    "a,b,theta,a\n1,2,3,4\n": "2 columns a",
    "a;b;theta\n1.234;2;3\n": "row 2, state a: '1.234' may be",
    "a;b;theta\n1.234;0,5;3\n": "row 2, state a: '1.234' may be",
    "a\tb\ttheta\n1,234\t2\t3\n": "row 2, state a: '1,234' may be",
    "a;b;theta\n0,5;1.5;3\n": "row 2, state b.*decimal mark",
    'a,b,theta,note\n1,2,3,"open\n4,5,6,\n': "not closed",
    "a,b,theta\n": "no rows",
    "": "no rows",
    b"PK\x03\x04": "workbook",
    bytes(range(256)): "not text",
    CLEAN.encode("utf-16")[:-1]: "cut short",
    npy(np.ones((2, 3)))[:-8]: "damaged",
    npy(np.ones((2, 3))).replace(b"(2, 3), }" + b" " * 12, b"(2000000000000, 3), }"): "damaged",
    npy(np.array([{}]), allow_pickle=True): "Python objects",
    npy(np.ones((3, 2))): r"shape \(3, 2\)",
    npy(np.ones((2, 3)) * 1j): "real numbers",
    npy([[1, 2, np.nan]]): r"\[0, 2\] is nan",
}


@pytest.mark.parametrize(("content", "cause"), REFUSED.items(), ids=range(len(REFUSED)))
def test_a_doubtful_file_is_refused_with_its_row_and_cause(read, content, cause):
    with pytest.raises(FileFormatError, match=cause):
        read(content)


def test_the_decimal_mark_can_be_named(read):
    assert read("1.234;2;3", decimal=".") == [[1.234, 2, 3]]
    assert read("1.234;2;3", decimal=",") == [[1234, 2, 3]]


def test_one_state(read):
    for content in ("x\n1.5\n2\n", "1.5\n2\n", "x\n1,5\n2\n", "speed\n1.5\n2", npy([1.5, 2])):
        assert read(content, ["x"]) == [[1.5], [2]]
    assert read("1.234\n", ["x"]) == [[1.234]]
    with pytest.raises(FileFormatError, match="row 1 has 2 cells"):
        read("1,5\n2,5\n", ["x"])


def test_states_that_differ_only_in_case_are_told_apart(read):
    assert read("V,v\n1,2\n", ["v", "V"]) == [[2, 1]]
    with pytest.raises(FileFormatError, match="no column V"):
        read("v,w\n1,2\n", ["v", "V"])


def test_units_are_not_silently_dropped(read):
    with pytest.warns(OptiholdWarning, match="not converted"):
        assert read("theta [deg],a,b\n90,1,2\n") == [[1, 2, 90]]


def test_a_missing_or_huge_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        read_states(tmp_path / "absent.csv", NAMES)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(LimitError):
        read_states(tmp_path / "huge.csv", NAMES)


def test_text_is_not_written_as_a_formula(tmp_path):
    columns = [("=x", np.array([-1.5])), ("cost", np.array([2.0])), ("cost", ["@SUM(A1), b"])]
    path = write_table(tmp_path / "out.csv", columns)
    rows = list(csv.reader(path.read_text().splitlines()))
    assert rows == [["'=x", "cost", "cost_"], ["-1.5", "2.0", "'@SUM(A1), b"]]
    assert read_states(path, ["cost", "=x"]).tolist() == [[2, -1.5]]


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
@given(
    rows=st.lists(
        st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=1, max_size=4
    ),
    order=st.permutations(range(3)),
    suffix=st.sampled_from([".csv", ".tsv", ".npy"]),
)
def test_a_written_table_reads_back_exactly(tmp_path_factory, rows, order, suffix):
    starts, names = np.array(rows), ["I_{zz}", "a, b", "θ"]
    path = tmp_path_factory.getbasetemp() / f"table{suffix}"
    write_table(path, [(names[i], starts[:, i]) for i in order])
    assert np.array_equal(read_states(path, names), starts)
