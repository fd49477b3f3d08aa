"""Files as they are kept: several sheets, other formats, and what spreadsheets do to cells."""

import subprocess
import sys
from datetime import date, datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from pyro_sealion import Study, StudyError, read_study

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SHEETS = {
    "sightings": [["id", "date", "mass"], ["007", date(2000, 6, 1), 9.5], ["007", date(2003, 6, 2), 9.5]],
    "effort": [["Days in the field"], ["year", "effort"], [2000, 5], [2001, 0], [2002, None], [2003, 5]],
}
MERGED = [(0, 0, 0, 1), (3, 4, 1, 1)]  # in effort: the first and last row, and column, from 0
RIGHT = Study(
    pd.DataFrame({"id": "007", "year": [2000, 2003], "mass": 9.5, "days_seen": 1}),
    effort=pd.DataFrame({"year": range(2000, 2004), "effort": [5, 0, 0, 5]}),
)


def xlsx(path, sheets, merged=(), epoch=None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for top, bottom, left, right in merged:
        sheet.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save(path)
    return path


def xls(path, sheets, merged):
    xlwt = pytest.importorskip("xlwt")
    book, dated = xlwt.Workbook(), xlwt.easyxf(num_format_str="YYYY-MM-DD")
    for name, rows in sheets.items():
        sheet = book.add_sheet(name, cell_overwrite_ok=True)
        for row, cells in enumerate(rows):
            for column, cell in enumerate(cells):
                sheet.write(row, column, cell, *[dated] * isinstance(cell, date))
    for corners in merged:
        sheet.merge(*corners)
    book.save(path)
    return path


def ods(path, sheets, merged):
    table = pytest.importorskip("odf.table")
    with pd.ExcelWriter(path, engine="odf") as writer:
        for name, rows in sheets.items():
            pd.DataFrame(rows).to_excel(writer, sheet_name=name, header=False, index=False)
        rows = writer.book.spreadsheet.getElementsByType(table.Table)[-1].getElementsByType(table.TableRow)
        for top, bottom, left, right in merged:
            rows[top].childNodes[left].setAttribute("numberrowsspanned", bottom - top + 1)
            rows[top].childNodes[left].setAttribute("numbercolumnsspanned", right - left + 1)
    return path


@pytest.mark.parametrize("write", [xlsx, xls, ods])
def test_each_format_with_merged_cells(tmp_path, write):
    assert read_study(write(tmp_path / f"book.{write.__name__}", SHEETS, MERGED)) == RIGHT


def test_r_files(tmp_path):
    rdata = pytest.importorskip("rdata")
    tables = {
        "sightings": RIGHT.sightings.astype({"id": "string[python]", "status": "category"}),
        "effort": RIGHT.effort,
    }
    rdata.write_rda(tmp_path / "study.rda", tables)
    rdata.write_rds(tmp_path / "list.rds", tables)
    assert read_study(tmp_path / "study.rda") == read_study(tmp_path / "list.rds") == RIGHT
    rdata.write_rds(
        tmp_path / "dipper.rds",
        pd.DataFrame({"ch": pd.array(["011", "101"], "string[python]"), "sex": pd.Categorical(["f", "m"])}),
    )
    assert read_study(tmp_path / "dipper.rds").animals.values.tolist() == [["1", 2, "f"], ["2", 1, "m"]]
    rdata.write_rds(tmp_path / "matrix.rds", np.array([[0, 1, 1], [1, 0, 1]]))
    assert read_study(tmp_path / "matrix.rds").sightings["year"].tolist() == [2, 3, 1, 3]
    (tmp_path / "cut.rds").write_bytes((tmp_path / "list.rds").read_bytes()[:40])
    with pytest.raises(StudyError, match="cannot be read as R data"):
        read_study(tmp_path / "cut.rds")


def test_error_cells_and_the_1904_epoch(tmp_path):
    sheets = {"sightings": [["id", "date"], ["a", 38867], ["b", datetime(2011, 6, 1)]]}
    sheets["animals"] = [["id", "mass"], ["a", 10.5], ["b", "#DIV/0!"]]
    with pytest.warns(UserWarning, match="row 3: mass is the spreadsheet error #DIV/0!"):
        study = read_study(xlsx(tmp_path / "mac.xlsx", sheets, epoch=CALENDAR_MAC_1904))
    assert (study.years, study.animals["mass"].isna().tolist()) == (range(2010, 2012), [False, True])
    with pytest.raises(StudyError, match="row 2, 2002: #REF! is a spreadsheet error"):
        read_study(xlsx(tmp_path / "wide.xlsx", {"histories": [["id", 2001, 2002], ["a", 1, "#REF!"]]}))


def test_a_sheet_or_a_file_for_each_year(tmp_path):
    sheets = {"2001": [["ID", "Sex"], ["a", "f"], ["b", "m"]], "2002": [["id", "sex"], ["a", "f"], ["b", None]]}
    folders = [tmp_path / name for name in ("book", "files")]
    for folder in folders:
        folder.mkdir()
    for year, rows in sheets.items():
        pd.DataFrame(rows).to_csv(folders[1] / f"sightings_{year}.csv", header=False, index=False)
    for source in (xlsx(folders[0] / "sightings.xlsx", sheets), *folders):
        study = read_study(source)
        assert (study.sightings["year"].tolist(), study.animals["Sex"].tolist()) == ([2001, 2002] * 2, ["f", "m"])
    assert study.where("sightings", 3) == "sightings_2002.csv row 3"
    (folders[1] / "sightings.csv").write_text("id,year\na,2000\n")
    with pytest.warns(UserWarning, match=r"sightings_200\d.csv was not read"):
        read_study(folders[1])
    assert read_study(folders[1], files={"sightings": "sightings*.csv"}).years == range(2000, 2003)


def test_a_skipped_sheet_that_holds_a_table_is_a_warning(tmp_path):
    seen, dead = [["id", "year"], ["a", 2001]], [["id", "year"], ["a", 2002]]
    read_study(xlsx(tmp_path / "book.xlsx", {"sightings": seen, "Read me": [["Kept since 2001"]]}))
    with pytest.warns(UserWarning, match="North beach holds a table"):
        read_study(xlsx(tmp_path / "book.xlsx", {"sightings": seen, "North beach": dead}))
    book = xlsx(tmp_path / "book.xlsx", {"sightings": seen, "Recoveries": dead})
    with pytest.warns(UserWarning, match='files={"recoveries": ."Recoveries".}; files={"recoveries": ..} leaves'):
        read_study(book)
    assert read_study(book, files={"recoveries": ["Recoveries"]}).sightings["status"].tolist() == ["1", "dead"]
    assert len(read_study(book, files={"recoveries": []}).sightings) == 1


def test_codes_without_a_header_may_end_in_covariates(read):
    text = "1 0 1 0 female\n0 1 1 0 male\n"
    with pytest.raises(StudyError, match="has no header"):
        read(text, "codes.txt")
    study = read(text, "codes.txt", groups=0, covariate_names=["sex"])
    assert (study.years, study.animals["sex"].tolist()) == (range(1, 5), ["female", "male"])


def test_totals_from_mark_become_histories(read, real_data):
    matrix = read_study(real_data / "mark_files" / "brownadt.inp")
    birds = pd.read_csv(real_data / "families" / "mallards" / "histories.csv").query("age == 'adult'")
    cohorts = [
        study.sightings.merge(study.animals).value_counts(["marked", "year", "status"]).sort_index()
        for study in (matrix, Study.from_histories(birds))
    ]
    assert cohorts[0].equals(cohorts[1])
    ducks = read_study(real_data / "mark_files" / "blckduck.inp")
    assert ducks.sightings["status"].value_counts().to_dict() == {"1": 284, "dead": 18}
    totals = read("known fate group=1;\n10 2;\n9 0;\n", "fates.inp")
    assert (totals.years, totals.sightings.value_counts(["year", "status"]).to_dict()) == (
        range(1, 4),
        {(1, "1"): 10, (2, "1"): 9, (2, "dead"): 2},
    )


@pytest.mark.skipif(sys.platform != "linux", reason="needs a limit on memory")
def test_a_study_too_large_for_the_memory_is_refused_in_its_own_terms(tmp_path):
    (tmp_path / "large.csv").write_text(f"ch,freq\n{'10' * 20},4900000\n")
    program = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30,) * 2)\n"
        "from pyro_sealion.study import read_study; read_study('large.csv')"
    )
    error = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True).stderr
    assert "StudyError: large.csv: 98,000,000 sightings need about" in error
