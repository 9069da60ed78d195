"""Tables as people and spreadsheets save them."""

import openpyxl
import pandas as pd
import pytest

from xlmm._io.columns import warn_of_slips
from xlmm._io.table import read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN = "subject,word,rt,correct\n05,café,0.512,true\n05,null,1250.5,false\n12,café,,true\n12,na,3,true\n"
EXPECTED = {
    "subject": ["05", "05", "12", "12"],
    "word": ["café", "null", "café", "na"],
    "rt": [0.512, 1250.5, "?", 3.0],
    "correct": [True, False, True, True],
}
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines()
SAME = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf16 unmarked": CLEAN.encode("utf-16-le"),
    "decomposed accent": CLEAN.replace("é", "e\u0301", 1),
    "windows": CLEAN.replace("\n", "\r\n"),
    "old mac": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.strip(),
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1250", "1.250"),
    "thousands spaces": EUROPEAN.replace("1250", "1\u00a0250"),
    "thousands commas": CLEAN.replace("1250.5", '"1,250.5"'),
    "sep line": "sep=;\n" + EUROPEAN,
    "blank rows": "\n" + CLEAN.replace("\n12", "\n\n  \n,,,\n12") + "\n,,,\n",
    "title": "Study 2, all trials\n\n" + CLEAN,
    "padded title": "Study 2;;;\nExported;2024;;\n;;;\n" + EUROPEAN,
    "group names": "who,what,response,response\n" + CLEAN,
    "spaces": CLEAN.replace(",", " , "),
    "n/a": CLEAN.replace(",,", ",n/a,"),
    "NULL": CLEAN.replace(",,", ",NULL,"),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.splitlines()),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows": "\n".join([HEADER, *(row + "," for row in ROWS)]),
    "header twice": "\n".join([HEADER, *ROWS[:2], HEADER, *ROWS[2:]]),
    "capitals": CLEAN.replace("true", "TRUE"),
    "subject as float": CLEAN.replace("\n12,", "\n12.0,"),
}


def read(tmp_path, content, **options):
    path = tmp_path / "trials.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, **options)


def listed(table):
    return {name: ["?" if pd.isna(cell) else cell for cell in column] for name, column in table.items()}


@pytest.mark.parametrize("name", SAME)
def test_same_result_as_a_clean_file(tmp_path, name):
    assert listed(read(tmp_path, SAME[name])) == EXPECTED


def test_row_names_from_r(tmp_path):
    text = '"subject" "rt"\n"1" "05" 0.5\n"2" "07" 0.7\n"3" "09" 0.9\n'
    assert listed(read(tmp_path, text)[["subject", "rt"]]) == {
        "subject": ["05", "07", "09"],
        "rt": [0.5, 0.7, 0.9],
    }


def test_code_pages_are_never_guessed_silently(tmp_path):
    with pytest.warns(UserWarning, match="cp1252.*line 2 has 'café'"):
        assert listed(read(tmp_path, CLEAN.encode("cp1252"))) == EXPECTED
    cyrillic = CLEAN.replace("café", "слово").encode("cp1251")
    with pytest.raises(ValueError, match=r"not UTF-8 text \(line 2\).*encoding="):
        read(tmp_path, cyrillic)
    assert read(tmp_path, cyrillic, encoding="cp1251")["word"].iloc[0] == "слово"


def test_numbers_that_read_both_ways(tmp_path):
    unclear = "a\trt\nx\t1,250\ny\t980\n"
    with pytest.raises(ValueError, match="'rt'.*'1,250' may mark decimals or thousands"):
        read(tmp_path, unclear)
    assert read(tmp_path, unclear, decimal=".")["rt"].tolist() == [1250, 980]
    assert read(tmp_path, unclear, decimal=",")["rt"].tolist() == [1.25, 980]
    assert read(tmp_path, "a;rt\nx;1,250\ny;2,500\n")["rt"].tolist() == [1.25, 2.5]
    assert read(tmp_path, "a;rt\nx;1.250\ny;2.500\n")["rt"].tolist() == [1.25, 2.5]
    assert read(tmp_path, "a;rt\n0,5;1.250\n0,7;980\n")["rt"].tolist() == [1250, 980]
    assert read(tmp_path, "rt\n0,5\n1,25\n")["rt"].tolist() == [0.5, 1.25]


def test_codes_stay_text(tmp_path):
    table = read(tmp_path, "item,code,id,participant\n007,1_2,12345678901234567,1\n12,2_1,12345678901234568,2\n")
    assert table.iloc[0].tolist() == ["007", "1_2", "12345678901234567", "1"]


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    rows = [["Study 2"], [], HEADER.split(","), [5, "café ", 0.512, True], ["05", "null", 1250.5, False], []]
    for row in [*rows, [12, "café", "n/a", True], [12, "na", 3, True]]:
        book.active.append(row)
    book.active["A4"].number_format = "00"
    book.save(tmp_path / "trials.xlsx")
    assert listed(read_table(tmp_path / "trials.xlsx")) == EXPECTED
    book.create_sheet("Notes", 0).append(["ask Ann"])
    book.save(tmp_path / "trials.xlsx")
    with pytest.warns(UserWarning, match="and not 'Notes'"):
        assert listed(read_table(tmp_path / "trials.xlsx")) == EXPECTED
    (tmp_path / "cut.xlsx").write_bytes((tmp_path / "trials.xlsx").read_bytes()[:900])
    with pytest.raises(ValueError, match="cut.xlsx .*cut short"):
        read_table(tmp_path / "cut.xlsx")


def test_a_row_of_totals_is_left_out_aloud(tmp_path):
    with pytest.warns(UserWarning, match="left out line 6, which is a summary"):
        assert listed(read(tmp_path, CLEAN + "Total,,1254.012,\n")) == EXPECTED


@pytest.mark.parametrize(
    "content, reason",
    [
        ("\n\n", "is empty"),
        (HEADER, "has a header .* but no rows"),
        (CLEAN[:-8], "cut short: line 5 ends after 2 of 4"),
        (CLEAN.replace("null", "a,b"), "line 3 has more fields"),
        (CLEAN.replace("word", "rt"), "duplicate columns called 'rt'"),
        ("1,2\n3,4\n", "Add a row of column names"),
        (CLEAN.replace("null", '"null'), "cut short, damaged"),
    ],
)
def test_refusals(tmp_path, content, reason):
    with pytest.raises(ValueError, match=reason):
        read(tmp_path, content)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("1250.5", "slow", r"'rt' holds numbers, but 'slow' \(first at line 3\)"),
        ("1250.5", "#DIV/0!", "'#DIV/0!'"),
        ("1250.5", '"12,5"', "'12,5'"),
        ("null", "Café", "'word' has levels that differ only by case.*'café' and 'Café'"),
        ("null", "ca fé", "'café' and 'ca fé'"),
    ],
)
def test_slips_are_named(tmp_path, old, new, message):
    with pytest.warns(UserWarning, match=message):
        warn_of_slips(read(tmp_path, CLEAN.replace(old, new)), "trials.csv")
