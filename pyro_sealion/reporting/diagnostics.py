"""The sections on whether the computation worked, and whether the model matches the data."""

from functools import partial

import pandas as pd

from pyro_sealion import plots
from pyro_sealion._support.diagnostics import warnings_in
from pyro_sealion._support.messages import advice
from pyro_sealion._support.wording import listing
from pyro_sealion.analysis.checks.goodness_of_fit import NOT_APPLICABLE, goodness_of_fit
from pyro_sealion.analysis.checks.identifiability import WEAK, prior_overlap
from pyro_sealion.analysis.predictive import PredictiveCheck, predictive_check
from pyro_sealion.engine.terms.base import Data
from pyro_sealion.inference import Fit
from pyro_sealion.inference.results.diagnostics import ESS, R_HAT
from pyro_sealion.inference.results.draws import stored_elements
from pyro_sealion.plots.rates import words
from pyro_sealion.reporting import glossary
from pyro_sealion.reporting.elements import Heading, HtmlTable, Section, Text, number
from pyro_sealion.study.schema import Schema

_ALWAYS_DRAWN = ("sightings_by_year",)
# Their figures are for analysts, and the misfit that they find shows in the others.
_NEVER_DRAWN = ("deviance", "m_array", "discrepancy", "freeman_tukey", "least_likely")
_TRACES = 3
_NAMED = 3  # rows of one quantity
_MEANINGS = {
    ("years_seen", "deviance", "survey_history"): "Some animals are seen far more often than others. Such "
    "heterogeneity in detection biases survival and abundance low. Add (1 | id) to detection, or try "
    + advice("<mixture=2>."),
    ("next_sighting",): "Being seen at one occasion changes the probability of being seen at the next: trap "
    "dependence, or temporary emigration. Add seen_last to detection.",
    ("m_array", "discrepancy", "freeman_tukey"): "Some cohorts return more or less often than the model allows, as "
    "with transients or rates that vary by year. Try bins(time_since_marking, [0, 1]) in survival, or (1 | year).",
    ("sightings_by_year",): "Detection or survival varies by year more than the model allows. Try "
    "C(year) or effort in detection, and (1 | year) in survival.",
    ("sightings_by_age",): "Detection or survival varies with age more than the model allows. Try finer age classes, "
    "or s(age).",
    ("breeding_by_year",): "Breeding varies by year. Try a model with (1 | year) in the breeding probability.",
    ("breeding_by_age",): "Breeding varies with age more than the model allows. Try finer age classes.",
    ("least_likely",): "A single record is very unlikely. Look for a misread mark or a data-entry error.",
}
_MISFIT = {name: meaning for names, meaning in _MEANINGS.items() for name in names}


def computation(section: Section, fit: Fit) -> None:
    facts, raised = fit.diagnostics, warnings_in(fit.remarks)
    if raised:
        section.finding = Text(
            "The fit raised warnings. Do not rely on its numbers until they are settled.", tone="bad"
        )
    elif fit.method == "svi":
        section.finding = Text(
            "This is a quick, approximate fit. Confirm it by NUTS before acting on it.", tone="caution"
        )
    else:
        section.finding = Text("The computation gave no sign of trouble.", tone="good")
    section.add(Text(section.finding.text, raised, section.finding.tone))
    section.add(Text(f"{glossary.METHODS[fit.method]} A sound computation does not show that the model is right."))
    if fit.method == "nuts":
        rows = [
            ("Do the chains agree? (R-hat)", f"under {R_HAT}", f"{facts['r_hat']:.3f}"),
            (
                "Is the effective sample size enough?",
                f"{ESS} or more",
                number(min(facts["ess_bulk"], facts["ess_tail"])),
            ),
            ("How many transitions were divergent?", "0", str(facts["divergences"])),
        ]
        section.add(HtmlTable(pd.DataFrame(rows, columns=["Question", "Wanted", "Found"]), 2))
        worst = list(fit.summary()["r_hat"].nlargest(_TRACES).index)
        caption = "The estimates on which the chains agree least. Each colour is one; they should lie on one another."
        if worst:  # a network's weights are not in the summary
            section.draw("the chains", lambda: plots.traces(fit, worst), caption)
    elif fit.method == "svi":
        section.draw("the ELBO", lambda: plots.elbo(fit), "How good the approximation is. The line should end level.")
    if fit.method != "mle" and any(each.listed and each.settable for each in fit.bound.quantities.values()):
        with section.attempt("The comparison with the priors"):
            verdicts = prior_overlap(fit, draws=500).table["verdict"]
            if len(weak := verdicts.index[verdicts == "weakly identified"]):
                text = f"These may be sensitive to the prior, which overlaps their posterior by over {WEAK:.0%}:"
                section.add(Text(f"{text} {_by_quantity(fit, weak, verdicts.index)}."))


def _by_quantity(fit: Fit, some: pd.Index, among: pd.Index) -> str:
    """Rows of a summary, with many of one quantity as a count."""
    quantity = stored_elements(fit)["quantity"]
    owners, sizes = quantity[some], quantity[among].value_counts()
    groups = {name: some[owners == name] for name in owners}
    return listing(
        listing(rows) if len(rows) <= _NAMED else f"{name} ({len(rows)} of its {sizes[name]} values)"
        for name, rows in groups.items()
    )


def checks(section: Section, fit: Fit, replicates: int, seed: int, progress: bool) -> None:
    check = predictive_check(fit, replicates, seed=seed, progress=progress)
    table = check.table
    data = {each.name: each for each in fit.model.terms if each.name in table.index}
    titles = glossary.CHECKS | {name: _title(each) for name, each in data.items()}
    meanings = _MISFIT | {name: each.misfit_advice for name, each in data.items()}
    always_drawn = [*_ALWAYS_DRAWN, *(name for name, each in data.items() if each.check_always_drawn)]
    compared = pd.Series({name: titles.get(name, words(name)) for name in table.index})
    failed, doubtful, passed = (table["verdict"] == v for v in ("does not fit", "doubtful", "no sign of misfit"))
    count = f"Of {len(table)} checks of the model against the data"
    if failed.any() or doubtful.any():
        outcomes = {"failed": failed.sum(), "left doubt": doubtful.sum()}
        text = f"{count}, {' and '.join(f'{many} {what}' for what, many in outcomes.items() if many)}."
        text += " Estimates may be biased, or their intervals too narrow. Look at:"
        section.finding = Text(text, list(compared[failed | doubtful]), "bad" if failed.any() else "caution")
    else:
        text = f"{count}, none showed misfit" + f", but {(~passed).sum()} had too few data" * (not passed.all()) + "."
        section.finding = Text(text, tone="good" if passed.all() and replicates >= 50 else "caution")
    section.add(
        section.finding,
        Text(
            "The fitted model was used to simulate many data sets. If it is a fair description, the study should "
            "look like one of them. The p-value is the share of them that stray further than the study does. "
            "Passing is weak evidence, since the same data were used to fit the model."
        ),
    )
    cells = {
        "What was compared": compared,
        "Verdict": table["verdict"],
        "p-value": table["p_value"].map(_p_value),
    }
    section.add(HtmlTable(pd.DataFrame(cells), 1))
    if remedies := [meanings[name] for name in table.index[failed | doubtful] if meanings.get(name)]:
        section.add(Text("What such misfit usually means, and what to try:", list(dict.fromkeys(remedies))))
    if notes := [each for each in check.remarks if not each.relayed]:
        section.add(Text("Notes on the checks:", notes))
    for name in table.index:
        if name in always_drawn or ((failed | doubtful)[name] and name not in _NEVER_DRAWN):
            caption = f"{compared[name]}: {table['verdict'][name]}. About 19 crosses in 20 should lie on their bars."
            section.draw(name, partial(check[name].plot), caption)
    _odd_records(section, check)
    with section.attempt("The goodness-of-fit tests"):
        _goodness_of_fit(section, fit, seed, progress)


def _title(data: Data) -> str:
    """What a kind of data's check compares."""
    return data.check_title or (data.table.description if isinstance(data.table, Schema) else "") or words(data.name)


def _goodness_of_fit(section: Section, fit: Fit, seed: int, progress: bool) -> None:
    if fit.bound.histories is None or not fit.model.description.tests_fit:
        return
    tests = goodness_of_fit(fit, by=["mark"] * ("mark" in fit.study.animals), seed=seed, progress=progress)
    if any(each.code == NOT_APPLICABLE for each in tests.remarks) or pd.isna(tests.c_hat):
        return
    table = tests.table.rename_axis("Test").reset_index()
    cells = {"Test": table["Test"], "Verdict": table["verdict"], "χ²": table["chi2"].map(number), "df": table["df"]}
    if "expected" in table:
        cells["χ² if the model is true"] = table["expected"].map(number)
    section.add(
        Heading("Goodness-of-fit tests"),
        Text(
            f"These give an overdispersion, ĉ, of {tests.c_hat:.2f}, which the intervals here leave out. They test "
            "a model with yearly rates and no effects of age or covariates, so such effects count as misfit even if "
            "the fitted model has them.",
            tests.remarks,
        ),
        HtmlTable(pd.DataFrame(cells | {"p-value": table["p_value"].map(_p_value)}), len(cells) - 1),
    )


def _p_value(value: float) -> str:
    return "" if pd.isna(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def _odd_records(section: Section, check: PredictiveCheck) -> None:
    if check.least_likely is None or not len(odd := check.least_likely[check.least_likely["p_value"] < 0.05]):
        return
    section.add(
        Heading("Records to look up"),
        Text("These are so unlikely under the model that they may be data-entry errors."),
        HtmlTable(odd[["id", "year", "source"]].astype(str).set_axis(["Animal", "Year", "Where"], axis=1)),
    )
