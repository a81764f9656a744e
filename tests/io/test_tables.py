"""A table of numbers reads alike however it was typed or saved."""

import numpy as np
import pytest

from fastflex import io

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
    ],
)
def test_remarks_labels_and_spellings(tmp_path, text):
    assert read(tmp_path, text).tolist() == VALUES


def test_numbered_columns_are_not_data(tmp_path):
    with pytest.warns(UserWarning, match="line 1"):
        assert read(tmp_path, "0,1,2\n" + CLEAN).tolist() == VALUES
    assert read(tmp_path, "0,1,2\n1,4,1\n2,1,0").tolist() == [[0, 1, 2], [1, 4, 1], [2, 1, 0]]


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
        ("1;20;3\n7;1.400;9\n", "line 2: '1.400' may have"),
        ("1\t20\t3\n7\t1,400\t9\n", "line 2: '1,400' may have"),
    ],
)
def test_slips_and_doubts_are_named(tmp_path, text, cause):
    with pytest.raises(ValueError, match=f"psf.csv: {cause}"):
        read(tmp_path, text)
