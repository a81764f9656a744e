"""A table of numbers reads alike however it was typed or saved."""

import numpy as np
import pytest

from fastflex import io

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "0.125,1.250,0\n2,-0.5,1e-05\n0.25,3,0.75\n"
VALUES = [[0.125, 1.25, 0], [2, -0.5, 1e-5], [0.25, 3, 0.75]]
LINES = CLEAN.splitlines()


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "psf.csv").write_bytes(text.encode(encoding))
    return io.read(tmp_path / "psf.csv").data


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
)
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("title", ["", "Größe 3 µm, gemessen 2024\n\n"])
def test_encodings_line_ends_and_titles(tmp_path, encoding, end, title):
    assert read(tmp_path, (title + CLEAN).replace("\n", end), encoding).tolist() == VALUES


@pytest.mark.parametrize("separator", [";", "; ", "\t", "   ", "|"])
@pytest.mark.parametrize("mark", ".,")
def test_separators_and_decimal_marks(tmp_path, separator, mark):
    assert read(tmp_path, CLEAN.replace(",", separator).replace(".", mark)).tolist() == VALUES


@pytest.mark.parametrize(
    "text",
    [
        "# made today\n" + CLEAN.replace("\n", "  # a row\n"),
        "sep=,\nPSF,,\na,b,c\n" + CLEAN + ",,\nexported by hand\n",
        CLEAN.replace("\n", ",\n\n"),
        CLEAN.replace("-0", "−0").replace("1e-05", "1D-05"),
        "\n".join('"' + line.replace(",", '","').replace(".", ",") + '"' for line in LINES),
        ",0,1,2\n" + "\n".join(f"{n},{line}" for n, line in enumerate(LINES)),
        ",a,b,c\n" + "\n".join(f"{n},{line}" for n, line in enumerate(LINES)),
        "\n".join(f"row {n},{line}" for n, line in enumerate(LINES)),
        "\n".join(f",{line}" for line in LINES),
        str(np.array(VALUES)),
        str(VALUES),
        " \tX0\tX1\tX2\n"
        + "\n".join(f"{n},{r}" for n, r in enumerate(LINES, 1)).replace(",", "\t"),
        "h = [" + "; ".join(LINES).replace(",", " ") + "];",
        "[" + ";\n".join(LINES) + "]",
        "PSF 3 x 3\n" + CLEAN.replace(",", " "),
        "size [px]\n" + CLEAN.replace(",", ";"),
        "a,b,c,note\n" + CLEAN.replace("\n", ",seen twice\n"),
        ",-1,0,1\n" + "\n".join(f"{n - 1},{line}" for n, line in enumerate(LINES)),
    ],
)
def test_remarks_labels_and_spellings(tmp_path, text):
    assert read(tmp_path, text).tolist() == VALUES


@pytest.mark.parametrize("head", ["0,1,2", "1,2,3", "-1,0,1", "-0.1,0,0.1"])
def test_numbered_columns_are_not_data(tmp_path, head):
    with pytest.warns(UserWarning, match="line 1"):
        assert read(tmp_path, f"{head}\n{CLEAN}").tolist() == VALUES


@pytest.mark.parametrize(
    ("head", "numbers", "separator"),
    [
        ("row,a,b,c", (1, 2, 3), ","),
        ("y/x,-1,0,1", (-1, 0, 1), ";"),
        ("y\\x,-0.2,0,0.2", (0.2, 0, -0.2), ","),
        ('"V1","V2","V3"', ('"1"', '"2"', '"3"'), " "),
        (",0,1,2", (0, 1, 2), "  "),
        ("", (0, 1, 2), ","),
    ],
)
def test_numbered_rows_are_not_data(tmp_path, head, numbers, separator):
    text = "\n".join([head, *(f"{n},{line}" for n, line in zip(numbers, LINES, strict=True))])
    with pytest.warns(UserWarning, match="numbers of the rows"):
        assert read(tmp_path, text.replace(",", separator)).tolist() == VALUES


def test_data_that_happen_to_count_are_kept(tmp_path):
    assert read(tmp_path, "0,1,2\n1,4,1\n2,1,0").tolist() == [[0, 1, 2], [1, 4, 1], [2, 1, 0]]
    assert read(tmp_path, "a,b,c\n1,5,1\n2,9,2\n3,5,1").tolist() == [
        [1, 5, 1],
        [2, 9, 2],
        [3, 5, 1],
    ]
    assert read(tmp_path, "-1 0 1\n-2 0 2\n-1 0 1").tolist() == [[-1, 0, 1], [-2, 0, 2], [-1, 0, 1]]


def test_equal_blocks_are_planes(tmp_path):
    with pytest.warns(UserWarning, match="3 blocks"):
        assert read(tmp_path, "\n".join([CLEAN] * 3)).tolist() == [VALUES] * 3


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("0.125", "O.125"), "line 1, column 1: 'O.125'"),
        (CLEAN.replace("0.125", "#DIV/0!"), "line 1, column 1: '#DIV/0!'"),
        (CLEAN.replace("0.75", "n/a"), "line 3, column 3: 'n/a'"),
        (CLEAN.replace("-0.5", ""), "line 2, column 2: no value"),
        (CLEAN.replace(",1e-05", ""), "line 2 has 2 numbers"),
        (CLEAN.replace("0\n", "0,one,long,note,here\n", 1), "line 1, column 4: 'one'"),
        ("0,1\n0,8\n0,1\n", "line 1: '0,1' may be one number or two"),
        ("x,y,value\n0,0,1\n0,1,2\n1,0,3\n1,1,4", "each line holds a pixel's coordinates"),
        (str([VALUES] * 3), "a volume needs"),
        ("1;20;3\n7;1.400;9\n", "line 2: '1.400' may have"),
        ("1\t20\t3\n7\t1,400\t9\n", "line 2: '1,400' may have"),
    ],
)
def test_slips_and_doubts_are_named(tmp_path, text, cause):
    with pytest.raises(ValueError, match=f"psf.csv: {cause}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "edge"),
    [
        ("0,1,\n1,4,\n0,1,\n", "last column"),
        ("0\t1\t\n1\t4\t\n0\t1\t\n", "last column"),
        (";5;0\n;4;1\n;1;0\n", "first column"),
        ("0,1,0\n1,4,1\n,,\n", "last row"),
        (",,\n1,4,1\n0,1,0", "first row"),
    ],
)
def test_an_empty_edge_is_not_dropped_without_a_word(tmp_path, text, edge):
    with pytest.warns(UserWarning, match=f"its {edge} is empty.*centre"):
        assert read(tmp_path, text).size == 6
