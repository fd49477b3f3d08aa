from html.parser import HTMLParser

import matplotlib.pyplot as plt
import pytest
from hypothesis import given, strategies as st

import pyro_sealion as sl
from pyro_sealion.blocks import Constant, Detect, Survive
from pyro_sealion.cli import main
from pyro_sealion.reporting import diagnostics, results
from pyro_sealion.reporting.elements import HtmlTable, Picture, Section, number, percentage


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())
        self.brief = self.text.partition(" The rates The population ")[0]  # all that stands before the contents

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += " " + data * (self.lasttag not in ("style", "title"))


@pytest.fixture
def page(tmp_path):
    def write(fit, **settings):
        return Page(sl.report(fit, tmp_path / "report.html", replicates=50, progress=False, **settings))

    return write


def test_users_text_stays_text_and_nothing_is_fetched(small, fitted, page):
    fit = fitted(sl.models.cjs(survival="~ site"), small, "mle")
    found = page(fit, title="</title><script>Ōtākou")
    assert found.text.startswith("Simulated data.")
    for text in (small.description, "<script>alert(1)</script>", "</title><script>Ōtākou"):
        assert text in found.text
    assert not {"script", "i", "link", "iframe"} & {tag for tag, _ in found.tags}
    places = [value for _, each in found.tags for key, value in each.items() if key in ("src", "href")]
    assert all(place.startswith(("#part", "data:image/png;base64,")) for place in places)
    assert "has no fecundity term" in found.text
    assert "could not be made" not in found.text
    assert not plt.get_fignums()


def test_a_colony_has_its_numbers_and_its_misfit(colony, page):
    scenario = {"name": "<b>nets", "deaths": {"4+": 30}}
    found = page(colony, years=5, scenario=scenario, threshold=3000)
    mature = colony.summary().loc["survival[mature]"]
    assert f"mature {mature.estimate:.3f} {mature.lower:.3f} to {mature.upper:.3f}" in found.text
    risks = sl.project(colony, 5, scenario, progress=False).summary()
    assert f"to about {round(risks.loc[('baseline', 'mature'), 'estimate']):,} in 2024" in found.brief
    assert f"<b>nets {round(risks.loc[('<b>nets', 'mature'), 'estimate']):,}" in found.text
    assert "The census" in found.brief
    assert f"at their average over {sl.growth_rate(colony).attrs['years']}" in found.brief
    assert risks.attrs["assumes"] in found.brief
    start, end = risks.loc[("baseline", "mature"), ["start", "estimate"]]
    assert f"That is {(end / start) ** (1 / 5) - 1:+.1%} a year" in found.brief
    assert "The model fails some of its checks" in found.brief.partition("Apparent survival")[0]
    assert "Simulated data" not in found.text
    assert "could not be made" not in found.text


def test_a_doubtful_fit_says_so_at_the_top(sampled, page):
    found = page(sampled)
    assert "Do not rely on its numbers" in found.brief
    assert all(warning in found.text for warning in sampled.diagnostics["warnings"])
    assert "could not be made" not in found.text


def test_a_part_that_fails_is_said_and_the_rest_is_written(constant, page, monkeypatch):
    monkeypatch.setattr(diagnostics, "predictive_check", lambda *_, **__: 1 / 0)
    with pytest.warns(sl.FitWarning, match="incomplete.*division by zero"):
        found = page(constant)
    assert "Not all of Does the model match the data? could be made" in found.brief
    assert "division by zero" in found.text
    assert f"{constant.estimates['survival']:.3f}" in found.text


def test_a_fit_saved_without_its_model_still_gives_its_estimates(small, fitted, page, tmp_path):
    fit = fitted(sl.Model(transition=Survive(Constant("survival")), observation=Detect(0.6)), small, "mle")
    fit.save(tmp_path / "own.nc")
    with pytest.warns(sl.FitWarning, match="model=model"):
        assert f"survival {fit.estimates['survival']:.3f}" in page(sl.load(tmp_path / "own.nc")).text


def test_a_slip_is_refused_and_nothing_is_written(colony, constant, tmp_path):
    with pytest.raises(ValueError, match=r"end in \.html"):
        sl.report(colony, tmp_path / "fit.nc")
    with pytest.raises(ValueError, match="deths"):
        sl.report(colony, tmp_path / "a.html", scenario={"deths": {"4+": 1}})
    with pytest.raises(ValueError, match="fecundity="):
        sl.report(constant, tmp_path / "a.html", threshold=100)
    assert not list(tmp_path.iterdir())


def test_the_command(constant, tmp_path, capsys):
    command = ["report", str(tmp_path), "--quiet", "--replicates", "5"]
    assert main(command) == 2
    assert "There is no fit" in capsys.readouterr().err
    constant.save(tmp_path / "fit.nc")
    (tmp_path / "report.html").write_text("earlier")
    assert main(command) == 2
    assert (tmp_path / "report.html").read_text() == "earlier"
    assert main([*command, "--force", "--title", "Our colony"]) == 0
    assert "Our colony" in Page(tmp_path / "report.html").text


@given(st.floats(-1e9, 1e9).filter(lambda value: not 0.9995 <= value < 1))
def test_numbers_keep_three_figures(value):
    assert float(number(value).replace(",", "")) == pytest.approx(value, rel=0.0051)


def test_nothing_uncertain_is_rounded_to_certain():
    assert [number(0.9999), percentage(0.0), percentage(0.5), percentage(1.0)] == [
        ">0.999",
        "under 1%",
        "50%",
        "over 99%",
    ]


def test_a_rate_of_several_continuous_covariates_is_drawn(small, fitted):
    study = small.replace(animals=small.animals.assign(length=lambda animals: animals.index**0.5))
    fit = fitted(sl.models.cjs(survival="~ mass + length + age", detection=0.6), study, "mle")
    results.rates(section := Section("The rates"), fit)
    assert not section.failures
    assert [part.caption for part in section.parts if isinstance(part, Picture)] == ["Survival, with its 95% interval."]
    assert "fixed" in next(part for part in section.parts if isinstance(part, HtmlTable)).cells.values


def test_the_report_opens_with_survival_by_class_and_ends_with_methods(small, fitted, page):
    fit = fitted(sl.models.cjs(survival="~ bins(age, [0, 1])"), small, "mle")
    found, adult = page(fit), fit.summary().loc["survival[1+]"]
    table = found.brief.partition("Apparent survival per year, by age")[2].partition("computation")[0]
    assert f"1+ {adult.estimate:.3f} {adult.lower:.3f} to {adult.upper:.3f}" in table
    assert "Detection" not in found.brief
    assert "We fitted a Cormack-Jolly-Seber model (Lebreton et al. 1992)" in found.text
    assert "Clobert J, Anderson DR (1992). Modeling survival" in found.text
    assert "Hoffman" not in found.text
    assert "We modelled survival as ~ bins(age, [0, 1]); detection as constant." in found.text
    assert f"ĉ, of {sl.goodness_of_fit(fit).c_hat:.2f}" in found.text
    assert "300 animals. The estimates are from a Cormack-Jolly-Seber model" in found.brief


def test_a_printed_fit_has_vital_rates_then_detection_then_coefficients(colony):
    places = [repr(colony).index(f"\n{name}") for name in ("survival[", "pup_survival[", "returning[", "beta")]
    assert places == sorted(places)
