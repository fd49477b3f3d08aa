import re

import openpyxl
import pandas as pd
import pytest

from pyro_sealion import StudyError, read_study
from pyro_sealion.study import parsing


def lines(change):
    return lambda text: "\n".join(change(text.splitlines())) + "\n"


def semicolons(text):
    return text.replace(",", ";").replace(".", ",")


MESSES = {
    "utf8_mark": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16_unmarked": lambda text: text.encode("utf-16-be"),
    "windows": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "old_mac": lambda text: text.replace("\n", "\r"),
    "tabs": lambda text: text.replace(",", "\t"),
    "semicolons": lambda text: semicolons(text.replace("1259.0", "1 259.0")),
    "sep_line": lambda text: "sep=;\n" + semicolons(text),
    "spaces": lambda text: text.replace(",", " , ").replace("\n", "\u00a0\n"),
    "case": lambda text: (
        text.replace("nonbreeder", "Non-breeder").upper().replace(",MASS", ",mass").replace("ZOÉ", "Zoé")
    ),
    "seasons": lambda text: re.sub(r"\b20(0\d)\b", lambda year: f"{int(year[0]) - 1}/{year[1]}", text),
    "title": lambda text: "Colony records, by year\nYear\n\n" + text,
    "empty_rows": lines(lambda rows: ["", rows[0], ",,,", *rows[1:], " ", ""]),
    "empty_columns": lines(lambda rows: [f",{row},," for row in rows]),
    "reversed": lines(lambda rows: [rows[0], *rows[:0:-1]]),
    "twice": lines(lambda rows: rows + rows),
    "from_r": lines(lambda rows: [f'"{i or ""}","' + row.replace(",", '","') + '"' for i, row in enumerate(rows)]),
}


@pytest.mark.parametrize("mess", MESSES)
def test_messy_files_give_the_clean_study(colony, mess):
    clean = read_study(colony)
    for file in colony.iterdir():
        content = MESSES[mess](file.read_text(encoding="utf-8"))
        file.write_bytes(content.encode() if isinstance(content, str) else content)
    assert read_study(colony) == clean


@pytest.mark.parametrize(
    ("cell", "decimal", "value"),
    [
        ("1 259.0", None, 1259), ("1.259,5", None, 1259.5), ("1,259.5", None, 1259.5), ("1'259", None, 1259),
        ("1,259", ",", 1.259), ("1,259", ".", 1259), ("1.259", ",", 1259), ("1.259", None, 1.259),
        ("0,259", "?", 0.259), ("1.259.000", None, 1259000), ("−2,5", None, -2.5), ("1e-3", None, 0.001),
    ],
)  # fmt: skip
def test_numbers(cell, decimal, value):
    assert parsing.number(cell, decimal) == value


@pytest.mark.parametrize("cell", ["1 2", "1_000", "inf", "1e999", "1,2,3", "12%"])
def test_what_is_not_a_number(cell):
    with pytest.raises(parsing.CellError):
        parsing.number(cell)


def test_a_mark_that_could_be_either_needs_the_setting(colony):
    (colony / "census.csv").write_text("year;count\n2000;1.259\n")
    with pytest.raises(StudyError, match=r"census.csv row 2.*decimal="):
        read_study(colony)
    assert read_study(colony, decimal=".").census["count"][0] == 1.259
    (colony / "census.csv").write_text("year;count\n2000;1.259\n2001;980,5\n")
    assert read_study(colony).census["count"].tolist() == [1259, 980.5]


def test_another_code_page_needs_the_setting(read):
    content = "id,year\nЛизд,2000\n".encode("cp1251")
    with pytest.raises(StudyError, match="encoding="):
        read(content)
    assert read(content, encoding="cp1251").animals["id"][0] == "Лизд"


def test_own_files_columns_and_codes(tmp_path):
    (tmp_path / "field.csv").write_text("Tag,Season,Code\na,2000,P\na,2001,x\na,2004,b\n")
    (tmp_path / "census.csv").write_text("Season,N\n2000,50\n")
    (tmp_path / "study.toml").write_text('files = { sightings = "field.csv" }\n')
    columns = {"Tag": "id", "Season": "year", "Code": "status", "census": {"N": "count"}}
    study = read_study(tmp_path, columns=columns, codes={"P": "pup", "B": {"status": "breeder", "tags": 1}}, unseen="x")
    assert study.sightings.fillna(-1).values.tolist() == [["a", 2000, "pup", -1], ["a", 2004, "breeder", 1]]
    assert study.census["count"][0] == 50
    with pytest.raises(StudyError, match="row 4: the code 'b' is not in codes="):
        read_study(tmp_path, columns=columns, codes={"P": "pup"}, unseen="x")
    with pytest.raises(StudyError, match="Did you mean 'Code'"):
        read_study(tmp_path, columns={"Cod": "status"})
    with pytest.raises(StudyError, match="Did you mean 'columns'"):
        read_study(tmp_path, colums=columns)


def test_a_status_of_zero_needs_the_setting(read):
    text = "id,year,status\na,2000,2\na,2001,0\n"
    with pytest.raises(StudyError, match="unseen=0"):
        read(text)
    assert (len(read(text, unseen=0).sightings), len(read(text, unseen=[]).sightings)) == (1, 2)


def test_a_folder_says_what_it_left_and_refuses_two_of_a_table(colony):
    (colony / "weather.csv").write_text("?")
    assert read_study(colony).notes == ("Not read: weather.csv.",)
    (colony / "Census.tsv").write_text("year\tcount\n2000\t1\n")
    with pytest.raises(StudyError, match="Keep one"):
        read_study(colony)


def test_parquet(colony, tmp_path):
    study = read_study(colony)
    for name, frame in study.tables.items():
        frame.to_parquet(tmp_path / f"{name}.parquet")
    assert read_study(tmp_path) == study


def test_a_workbook_as_people_keep_it(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Resights 2001"],
        [],
        ["ID", "Date", "Status"],
        [7, pd.Timestamp("2001-01-05"), "Pup"],
        ["NA", "2001-02-01", "pup"],
    ):
        book.active.append(row)
    book.active["A4"].number_format = "000"
    book.create_sheet("Sheet2")
    book.save(path := tmp_path / "field.xlsx")
    study = read_study(path)
    assert study.sightings.values.tolist() == [["NA", 2001, "pup", 1], ["007", 2001, "pup", 1]]
    assert study.where("sightings", 1) == "field.xlsx sheet Sheet row 4"
    book.active["D3"], book.active["D4"] = "tags", "=1+1"
    book.save(path)
    with pytest.raises(StudyError, match="cell D4: this formula has no stored result"):
        read_study(path)
