import csv
import io
import os
import sys
from datetime import date

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from optihold import (
    FileFormatError,
    InputError,
    LimitError,
    MissingDependencyError,
    OptiholdWarning,
)
from optihold.io.tables import read_states, write_table
from optihold.limits import MAX_FILE_BYTES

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


def mat(options=(), **variables):
    buffer = io.BytesIO()
    savemat(buffer, variables, **dict(options))
    return buffer.getvalue()


def npz(**arrays):
    buffer = io.BytesIO()
    np.savez_compressed(buffer, **arrays)
    return buffer.getvalue()


def xlsx(**sheets):
    book, buffer = pytest.importorskip("openpyxl").Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.sheet_state = "hidden" if title == "hidden" else "visible"
        for row in rows:
            sheet.append(row)
    book.save(buffer)
    return buffer.getvalue()


COLUMNS = dict(zip(NAMES, np.transpose(STARTS), strict=True))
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
    "mat": mat(X0=STARTS),
    "mat among others": mat({"do_compression": True}, h=0.1, note="abc", X0=STARTS),
    "mat vectors": mat({"oned_as": "column"}, **COLUMNS, h=0.1),
    "mat struct": mat(starts=COLUMNS, h=0.1),
    "mat structs": mat(s=np.rec.fromarrays(np.transpose(STARTS), names=NAMES)),
    "npz": npz(X0=STARTS, h=0.1),
    "npz vectors": npz(**COLUMNS),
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
    "a,b,theta\nb,a,theta\n1,2,3\n": "row 2, state a",
    "a,b,theta\n1,x,1\n1,2,3\n": "row 2, state b",
    "a,b,theta\nnan,NA,null\n1,2,3\n": "row 2, state a",
    "a,b,theta\npi,pi,pi/2\n1,2,3\n": "row 2, state a",
    "a,b,theta\n(0.5),(2),(3)\n1,2,3\n": "row 2, state a",
    "a,b,theta\n1m,2m,3rad\n1,2,3\n": "row 2, state a",
    "a,b,theta\n1,2,3\nmm,mm,deg\n1,2,3\n": "row 3, state a",
    "# Created by Octave\n# name: A\n1 2 3\n# name: B\n4 5 6\n": "several",
    mat(A=STARTS, B=STARTS): "each of A, B could",
    mat(X0=np.transpose(STARTS)): r"shape \(3, 2\)",
    mat(X0=np.array(STARTS) * 1j): "real numbers",
    mat(a=[1, 2], b=[1, 2], theta=[1]): "have 2, 2, 1 values",
    mat(h=1, note="abc"): r"none of its variables \(h, note\)",
    mat(X0=STARTS)[:-8]: "cannot read it as a MAT-file",
    b"MATLAB 7.3 MAT-file".ljust(128, b"\0"): "version 7.3",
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


@pytest.mark.parametrize(
    "units",
    ["m,m,rad", "[m],[1],(°)", "m/s,1/s,%", ",-,deg", "mm,1,rad", "Along,Across,Turn\nm,m,rad"],
)
@pytest.mark.parametrize("delimiter", ",;\t")
def test_a_row_of_units_is_skipped_with_a_warning(read, units, delimiter):
    with pytest.warns(OptiholdWarning, match="Row [23] .* units are not converted"):
        assert read(f"a,b,theta\n{units}\n{ROWS}".replace(",", delimiter)) == STARTS


LABELLED = "case,a,b,theta\nA,0.5,-1.25,3\nB,1234.5,0,-1e-3\n"


@pytest.mark.parametrize(
    "content",
    [
        *(f"{LABELLED}{label},7,8,9" for label in ("Total", "SUM:", "Grand total (2)", "合計")),
        LABELLED.replace("B,", "Sub-total,1,2,3\nB,"),
        f"{LABELLED}Average,,,1.5",
        f"{CLEAN}Total,-1.25,3",
        f"{ROWS}Gesamt,1235,-1.25,3",
    ],
)
def test_a_total_is_skipped_with_a_warning(read, content):
    with pytest.warns(OptiholdWarning, match="Skipped as a summary"):
        assert read(content) == STARTS


@pytest.mark.parametrize("row", ["max,7,8,9", "total loss,7,8,9", "Yhteensä,1235,-1.25,2.999"])
def test_what_may_be_a_summary_or_a_start_is_read_with_a_warning(read, row):
    with pytest.warns(OptiholdWarning, match="read as a start"):
        assert len(read(LABELLED + row)) == 3


@pytest.mark.filterwarnings("error")
def test_ordinary_labels_and_grids_raise_no_doubt(read):
    assert len(read(LABELLED + "summer,1,1,1")) == 3
    assert len(read("0,0,0\n1,1,1\n2,2,2\n3,3,3\n")) == 4


def test_a_workbook_reads_as_its_sheet_of_starts(read):
    typed = [["Starts"], [], [None, "Theta", "a", "b"], [None, "3", "0,5", -1.25]]
    for sheets in (
        {"plain": STARTS},
        {"notes": [["Read me"]], "data": STARTS, "hidden": [NAMES, [1, 2, 3]]},
        {"other": [[1, 2, 3]], "data": [*typed, [None, -0.001, 1234.5, 0, "note"]]},
    ):
        assert read(xlsx(**sheets)) == STARTS
    assert read(xlsx(data=[[1.234, "1.234", 0]]), decimal=",") == [[1.234, 1234, 0]]
    with pytest.warns(OptiholdWarning) as caught:
        assert read(xlsx(s=[NAMES, ["m", "m", "rad"], *STARTS, ["Total", "=SUM(B3:B4)"]])) == STARTS
    assert len(caught) == 2


@pytest.mark.parametrize("cell", [True, date(2024, 1, 2), "#DIV/0!", "=1+1"])
def test_a_cell_that_holds_no_number_is_refused(read, cell):
    with pytest.raises(FileFormatError, match="sheet data: row 3, state a"):
        read(xlsx(data=[NAMES, [1, 2, 3], [cell] * 3]))


@pytest.mark.parametrize("write", [xlsx, mat, npz])
def test_one_of_several_tables_must_be_named(read, write):
    content = write(first=[[1, 2, 3]], second=STARTS)
    assert read(content, table="first") == [[1, 2, 3]]
    assert read(content, table="second") == STARTS
    with pytest.raises(FileFormatError, match="first, second could hold"):
        read(content)
    with pytest.raises(FileFormatError, match=r"It has: .*first, second"):
        read(content, table="third")


def test_a_workbook_without_its_reader_says_what_to_install(read, monkeypatch):
    content = xlsx(data=STARTS)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(MissingDependencyError, match="pip install openpyxl"):
        read(content)


def test_an_old_mat_file_is_known_by_its_suffix(tmp_path):
    (tmp_path / "old.mat").write_bytes(mat({"format": "4"}, X0=STARTS))
    assert read_states(tmp_path / "old.mat", NAMES).tolist() == STARTS


@pytest.mark.parametrize("kind", ["clean", "npy", "mat"])
def test_starts_may_come_through_a_pipe(kind):
    reader, writer = os.pipe()
    os.write(writer, CLEAN.encode() if kind == "clean" else SAME[kind])
    os.close(writer)
    assert read_states(f"/dev/fd/{reader}", NAMES).tolist() == STARTS
    os.close(reader)


def test_a_missing_or_huge_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        read_states(tmp_path / "absent.csv", NAMES)
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(LimitError):
        read_states(tmp_path / "huge.csv", NAMES)


def test_text_is_not_written_as_a_formula(tmp_path):
    columns = [("=x", np.array([-1.5])), ("cost", np.array([2.0])), ("cost", ["@ABS(A1), b"])]
    path = write_table(tmp_path / "out.csv", columns)
    rows = list(csv.reader(path.read_text().splitlines()))
    assert rows == [["'=x", "cost", "cost_"], ["-1.5", "2.0", "'@ABS(A1), b"]]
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


@pytest.mark.parametrize(
    "write",
    [
        lambda c: "\n".join(",".join(map(str, row)) for row in [c, *zip(*c.values(), strict=True)]),
        lambda c: xlsx(s=[list(c), *zip(*c.values(), strict=True)]),
        lambda c: npy(np.rec.fromarrays(list(c.values()), names=list(c))),
        lambda c: npz(**c),
        lambda c: mat(**c),
        lambda c: mat(s=c),
    ],
)
def test_optional_columns_are_read_all_or_none(read, write):
    optional, last = ["u_prev2", "u_prev1"], {"U_prev1": [1.0, 2.0]}
    assert read(write(COLUMNS), optional=optional) == STARTS
    found = read(write(last | COLUMNS | {"u_prev2": [3.0, 4.0]}), optional=optional)
    assert found == [[*STARTS[0], 3, 1], [*STARTS[1], 4, 2]]
    with pytest.raises(FileFormatError, match="lacks u_prev2"):
        read(write(COLUMNS | last), optional=optional)
    with pytest.raises(FileFormatError):
        read(write(COLUMNS | last | {"u_prev2": [3.0, np.nan]}), optional=optional)


def test_optional_vectors_beside_a_matrix_are_not_ignored(read):
    with pytest.raises(FileFormatError, match="only beside a vector"):
        read(npz(X0=STARTS, u_prev1=[1.0, 2.0]), optional=["u_prev1"])
