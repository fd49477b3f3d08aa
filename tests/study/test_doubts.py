"""Input that is probably not what was meant: each doubt is raised, and each remedy that it names works."""

import ast
import re
import warnings

import numpy as np
import pandas as pd
import pytest

import pyro_sealion as sl
from pyro_sealion import Study, StudyError, datasets, read_study

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SEEN = pd.DataFrame({"id": [f"A{i}" for i in range(40)] * 2, "year": np.repeat([2001, 2002], 40)})
MASS = [f"{8 + i / 10:.1f}" for i in range(40)]


def remedies(message):
    """The settings that a message spells out, each as keywords."""
    settings = []
    for match in re.finditer(r"\b([a-z_]+)=(?=[\[{\"TF])", message):
        rest = message[match.end() :]
        for end in range(1, len(rest) + 1):
            try:
                settings.append({match[1]: ast.literal_eval(rest[:end])})
                break
            except (SyntaxError, ValueError):
                continue
    return settings


def settled(source, doubt, **settings):
    """The study as it is read with a warning, and then as it is read in silence with each remedy of that warning."""
    with pytest.warns(UserWarning, match=doubt) as caught:
        first = read_study(source, **settings)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    return first, *(read_study(source, **settings | remedy) for remedy in remedies(str(caught[0].message)))


def with_trait(values, name="mass"):
    return {"sightings": SEEN, "animals": SEEN[:40][["id"]].assign(**{name: values})}


def log(ids, **columns):
    return {"sightings": pd.DataFrame({"id": ids, "year": 2001 + np.arange(len(ids)), **columns})}


@pytest.mark.parametrize("code", ["-999", "-99.0", "-9", "999", "9999.9", "-1"])
def test_a_number_that_means_missing(code):
    kept, blank, meant = settled(with_trait([*MASS[:3], code, *MASS[4:]]), "animals row 3: mass is .* code for missing")
    assert kept == meant
    assert blank.animals["mass"].isna().tolist() == [row == 3 for row in range(40)]


@pytest.mark.parametrize("values", [[-1, 1] * 20, range(60, 100), np.linspace(-9, 12, 40), [999, 1200, 800, 950] * 10])
def test_ordinary_numbers_raise_no_doubt(values):
    read_study(with_trait(values))


@pytest.mark.parametrize("code", ["NA", "?", "-999", "n/a"])
def test_a_word_that_means_missing(code):
    _, blank, meant = settled(with_trait(["f", "m", code, "f"] * 10, "sex"), "row 2: sex is .* a level of its own")
    assert (blank.animals["sex"].isna().sum(), meant.animals["sex"].nunique()) == (10, 3)


@pytest.mark.parametrize("levels", [("F", "Female"), ("juv", "juvenile"), ("sub-adult", "subadult"), ("f", "F")])
def test_two_spellings_of_a_level(levels):
    apart, joined, *meant = settled(with_trait([*levels, "x", "x"] * 10, "kind"), "kept apart")
    assert [study.animals["kind"].nunique() for study in (apart, joined, *meant)] == [3, 2, *[3] * len(meant)]


def test_missing_applies_to_every_kind_of_cell():
    wide = pd.DataFrame({"id": [999, 7, "?"], "2001": 1, "2002": [999, 1, 1], "2003": 1, "mass": [9.5, "999,0", 3]})
    study = Study.from_histories(wide, missing=[999, "?"])
    assert study.animals["id"].tolist() == ["7", "999"]
    assert study.animals["mass"].isna().tolist() == [True, False]
    assert study.animal_years.values.tolist() == [["999", 2002, 0]]
    assert read_study(log(["a", "a"], status=["b", "?"]), missing="?").sightings["status"][1] == "unknown"


@pytest.mark.parametrize("placeholder", ["?", "Unknown", "untagged", "no tag", "not read", "A1?", "-999", "-"])
def test_placeholders_for_ids(placeholder):
    _, without, meant = settled(log(["A1", placeholder, placeholder, "A1"]), "placeholder")
    assert (len(without.animals), len(meant.animals)) == (1, 2)


def test_zero_is_a_placeholder_only_among_ids_unlike_it():
    zeros = pd.DataFrame({"id": "0", "year": [2001, 2002]})
    settled({"sightings": pd.concat([SEEN, zeros])}, "the id 0 looks like a placeholder")
    read_study({"sightings": SEEN.assign(id=SEEN["id"].str[1:])})


@pytest.mark.parametrize("other", ["A 12", "a-12", "A012", "A_12"])
def test_ids_that_differ_in_spacing(other):
    apart, joined = settled(log(["A12", other]), "only in spaces, dashes or zeros")
    assert (len(apart.animals), len(joined.animals)) == (2, 1)
    read_study(log(["A12", other]) | {"animals": pd.DataFrame({"id": ["A12", other]})})
    read_study(log(["1-11", "11-1", "111"]))


def test_ids_that_a_spreadsheet_changed():
    for changed in ("1-Mar", pd.Timestamp("2020-03-01")):
        study, named, kept = settled(log([changed, "3-1"]), "turned into a date")
        assert (study.animals["id"].tolist(), named.animals["id"][1], len(kept.animals)) == (["3-1"], "its id", 2)
    with pytest.warns(UserWarning, match="rounded"):
        read_study(log(["9851210123456780", "9851210123456790"]))
    with pytest.raises(StudyError, match="rounded"):
        read_study(log(["9.85121e+14"]))


def test_retagged_animals():
    for source in (log(["A1", "A1/B7", "B7"]), log(["A1", "B7", "C3"], old_id=[None, "A1", "B7"])):
        _, joined, meant = settled(source, "re-tagg")
        assert (joined.sightings["id"].tolist(), len(meant.animals)) == (["A1"] * 3, 3)
    animals = pd.DataFrame({"id": ["B7", "A1"], "marked": [2002, 2000], "mass": [20.5, 9.5], "sex": ["f", None]})
    study = read_study(log(["A1", "B7"]) | {"animals": animals}, same_animal={"B7": "A1"})
    assert study.animals.values.tolist() == [["A1", 2000, 9.5, "f"]]
    wide = Study.from_histories(pd.DataFrame({"id": ["A1", "B7"], "ch": ["1100", "0001"]}), same_animal={"B7": "A1"})
    assert (wide.sightings["year"].tolist(), wide.animals["marked"].tolist()) == ([1, 2, 4], [1])


def dated(*dates):
    return {"sightings": pd.DataFrame({"id": "a", "date": pd.Series(dates, dtype=object)})}


@pytest.mark.parametrize(
    "written",
    [
        *("2002-02-15 14:30:00 NZDT", "15/02/2002 2:30:00 p.m.", "2002-02-15T23:30:00-08:00", "Feb 15, 2002 at 2 PM"),
        *("15 février 2002", "15. Februar 2002", "15 de febrero de 2002", "15-fev-02"),
        *("venerdì 15 febbraio 2002", "Fri, 15/02/2002", "37302,25", "15.02.2002 14h30 Europe/Paris"),
    ],
)
def test_spellings_of_a_date(written):
    assert read_study(dated(written), occasions="day").labels([1]) == ["2002-02-15"]


def test_the_months_of_each_language_are_in_order():
    for names in (
        "janv févr mars avr mai juin juil août sept oct nov déc",
        "Jän Feb März Apr Mai Jun Jul Aug Sep Okt Nov Dez",
        "ene feb mar abr may jun jul ago sep oct nov dic",
        "gen feb mar apr mag giu lug ago set ott nov dic",
        "jan fev março abr maio jun jul ago set out nov dez",
        "jan feb mrt apr mei jun jul aug sep okt nov dec",
    ):
        sightings = pd.DataFrame({"id": range(12), "date": [f"3 {name} 2002" for name in names.split()]})
        assert read_study({"sightings": sightings}, occasions="month").animals["marked"].tolist() == list(range(1, 13))


def test_dates_with_the_year_first():
    source = dated("19-02-15", "20-02-11", "21-02-17")
    with pytest.raises(StudyError, match="may have its year first") as refusal:
        read_study(source)
    first, last = (read_study(source, **remedy).sightings["year"].tolist() for remedy in remedies(str(refusal.value)))
    assert (first, last) == ([2019, 2020, 2021], [2011, 2015, 2017])
    assert read_study(dated("98-02-15", "99-02-11")).years == range(1998, 2000)
    assert read_study(dated("19/02/15", "03/02/16", "27/02/17")).years == range(2015, 2018)
    assert settled(dated(50215, 60211), "in the future")[1].years == range(2005, 2007)


def test_days_and_months_that_a_spreadsheet_swapped():
    source = dated("20/12/2009", pd.Timestamp("2009-05-12"), "14/01/2011")
    mended, kept = settled(source, "swapped", occasions="day")
    assert (mended.labels([1]), kept.labels([1])) == (["2009-12-05"], ["2009-05-12"])


def test_a_death_after_the_survey_belongs_to_the_next_year():
    ringed = pd.DataFrame({"id": list("abcde"), "date": ["2001-06-14"] * 4 + ["2003-06-10"]})
    dead = pd.DataFrame({"id": list("abcd"), "date": ["2001-10-09", "2002-01-20", "2002-12-09", "2003-08-01"]})
    study = read_study({"animals": ringed, "recoveries": dead})
    assert study.sightings[["id", "year"]].values.tolist() == [["a", 2002], ["b", 2002], ["c", 2003]]
    with pytest.warns(UserWarning, match="no live record has a date"):
        read_study({"animals": ringed[["id"]].assign(marked=2001), "recoveries": dead})


def test_a_year_without_records():
    seen = pd.concat([SEEN, SEEN[:40].assign(year=2004)])
    with pytest.warns(UserWarning, match="Nobody was seen or marked in 2003"):
        Study(seen)
    with pytest.warns(UserWarning, match="Nobody was seen or marked in 3"):
        Study.from_histories(pd.DataFrame({"ch": ["1101"], "freq": 40}))
    for effort in (0, 5):
        Study(seen, effort=pd.DataFrame({"year": [2003], "effort": effort}))


@pytest.mark.parametrize(
    "setting",
    [
        *({"live_dead": True}, {"first_year": 1990}, {"groups": 2}, {"covariate_names": ["x"]}, {"codes": {"B": "b"}}),
        *({"unseen": 9}, {"season_start": "12-01"}, {"day_first": True}, {"encoding": "cp1250"}, {"surveys": [2, 2]}),
        *({"files": {"sightings": "a.csv"}}, {"missing": {"weight": 0}}, {"recode": {"id": {"Z": "Y"}}}),
    ],
)
def test_a_setting_without_effect_says_so(setting):
    with pytest.warns(UserWarning, match=f"{next(iter(setting))}= had no effect"):
        read_study({"sightings": SEEN}, **setting)


def test_every_way_to_combine_that_is_offered_works():
    rows = pd.DataFrame({"id": "a", "year": 2001, "plot": ["n", "s", "s"], "mass": [1, 2, 6.5]})
    with pytest.raises(StudyError) as refusal:
        read_study({"sightings": rows[:2].drop(columns="mass")})
    assert read_study({"sightings": rows}, **remedies(str(refusal.value))[0]).sightings["plot"].tolist() == ["s"]
    for source in (rows, rows.assign(date=["2001-06-01", "2001-06-02", "2001-06-03"])):
        notes = [note for note in read_study({"sightings": source}, conflicts="commonest").notes if "combine" in note]
        assert len(notes) == 2
        for note in notes:
            ((column, rule),) = remedies(note)[0]["combine"].items()
            for each in [rule, *re.findall(r"\w+", note.partition("(or")[2])]:
                assert column in read_study({"sightings": source}, combine={column: each}).sightings


def test_a_column_like_status_is_only_a_doubt():
    plain, named = settled(log(["a", "a"], band_status=["new", "old"]), "If band_status is the state")
    assert (set(plain.sightings["status"]), set(named.sightings["status"])) == ({"1"}, {"new", "old"})


def test_a_changed_or_loaded_study_is_not_doubted_again(tmp_path):
    with pytest.warns(UserWarning, match="code for missing"):
        study = read_study(with_trait([-999, *MASS[1:]]))
    study.replace(animals=study.animals.assign(sex="f"))
    with pytest.warns(UserWarning, match="length is -999"):
        study.replace(animals=study.animals.assign(length=study.animals["mass"]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.FitWarning)
        sl.fit(sl.models.cjs(), study, "mle", progress=False, workers=1).save(tmp_path / "fit.nc")
    assert sl.load(tmp_path / "fit.nc").study.notes == study.notes


@pytest.mark.long
def test_clean_studies_raise_no_alarm(real_data):
    for name in datasets.__all__:
        getattr(datasets, name)()
    small = [path for path in real_data.rglob("histories.csv") if path.stat().st_size < 200_000]
    assert len(small) > 20
    for path in small:
        read_study(path, unseen=11 if "steller" in path.parts else None)
    read_study(real_data / "steller", files={"sightings": "sightings.csv"})
