"""A methods paragraph for a paper, with its references."""

from pyro_sealion._support.wording import listing, unit_words
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.inference import Fit
from pyro_sealion.reporting.elements import Heading, Section, Text
from pyro_sealion.reporting.references import REFERENCES
from pyro_sealion.reporting.vital_rates import main_rates
from pyro_sealion.study.study import period_covered


def model_in_words(fit: Fit) -> str:
    """What the model is, as it would follow "We fitted"."""
    model, description, bound = fit.model, fit.model.description, fit.bound
    untitled = "a hidden Markov model of capture histories" if model.has_histories else "a model"
    words = description.title or f"{untitled} ({model.name})"
    if bound.histories and bound.population and bound.population.counted and not description.is_published:
        return f"an integrated population model (Schaub & Kéry 2022) built on {words}"
    return words


def methods(section: Section, fit: Fit, replicates: int) -> None:
    """`replicates` is the number of simulated data sets in the checks, or 0 if they could not be made."""
    model, facts = fit.model, fit.diagnostics
    sentences = [f"We fitted {model_in_words(fit)} to {_data(fit)}."]
    if definitions := _definitions(fit):
        sentences.append(f"We modelled {'; '.join(definitions)}.")
    sentences += [data.methods for data in model.terms if data.name in fit.bound.terms]
    sentences += [factor.methods for factor in model.hidden]
    if "nodes" in facts:
        sentences.append(
            "Each animal's own effects or missing covariates were integrated out by Gauss-Hermite quadrature."
        )
    if "laplace_error" in facts:
        sentences.append("Other random effects were integrated out by Laplace's approximation.")
    sentences.append(_estimation(fit))
    if replicates:
        sentences.append(
            f"We compared the data with {replicates} data sets simulated from the fitted model (Gelman et al. 1996)."
        )
    sentences.append(
        f"We used pyro-sealion {fit.versions['pyro_sealion']}, which is built on Pyro (Bingham et al. 2019)."
    )
    text = " ".join(filter(None, sentences))
    references = sorted({**REFERENCES, **model.description.references}.items())
    cited = [reference for citation, reference in references if citation in text]
    section.add(Text(text), Heading("References"), Text("", cited))


def _data(fit: Fit) -> str:
    study, bound = fit.study, fit.bound
    data = [f"the histories of {len(study.animals):,} marked animals"] if bound.histories else []
    tables = {*study.tables, *study.tables.get("covariates", ())}
    for name, term in bound.other_terms.items():
        units = term.independent_units
        if units is not None:
            data.append(f"the {name.replace('_', ' ')} of {len(units):,} {unit_words(units)}")
        elif name in tables:
            data.append(name.replace("_", " "))
    data[-2:] = [" and ".join(data[-2:])]
    text = listing(data) + (" (simulated data)" if study.simulated else "")
    period = period_covered(study)
    return f"{text}, over {len(study.years)} occasions from {period}" if period else text


def _definitions(fit: Fit) -> list[str]:
    model = fit.model
    if model.description.is_published:  # its citation describes its rates, but for those that the user replaced
        return [f"{key} as {value}" for key, value in model.settings.items() if "~" in str(value)]
    shares = [factor.shares for factor in model.hidden if factor.methods]  # which have a sentence of their own
    return [_defined(rate) for rate in main_rates(fit) if fit.bound.covers(rate) and rate not in shares]


def _defined(rate: Rate) -> str:
    """By its formula, network or value if it has one, and otherwise by what it reads."""
    name, text = str(rate.name).replace("_", " "), rate.definition()
    if rate.is_written_out:
        return f"{name} as {'constant' if text == '~ 1' else text}"
    variables = " and ".join(sorted(rate.variables - {"to", "code", "interval"})).replace("_", " ")
    return f"{name} by {variables}" if variables else f"{name} as constant"


def _estimation(fit: Fit) -> str:
    facts = fit.diagnostics
    posterior = "We report posterior means and central 95% credible intervals."
    if fit.method == "nuts":
        return (
            f"We sampled the posterior with the No-U-Turn sampler (Hoffman & Gelman 2014), in {facts['chains']} chains "
            f"of {facts['draws']:,} draws after {fit.settings['warmup']:,} of warm-up. R-hat was at most "
            f"{facts['r_hat']:.3f} and the bulk effective sample size at least {facts['ess_bulk']:,.0f} (Vehtari et "
            f"al. 2021), with {facts['divergences']} divergent transitions. {posterior}"
        )
    if fit.method == "svi":
        refined = ", refined by short Hamiltonian chains" * facts.get("refined", False)
        method = f"stochastic variational inference (Hoffman et al. 2013){refined}"
        return f"We approximated the posterior by {method}. {posterior}"
    how = "maximum likelihood" if fit.method == "mle" else "the posterior mode"
    return (
        f"We estimated the parameters by {how} (-2 ln L = {fit.deviance:,.2f}, {round(facts['parameters'], 1):g} "
        "parameters), with 95% intervals from a normal approximation on the link scale."
    )
