"""A methods paragraph for a paper, with its references."""

from pyro_sealion._support.wording import listing
from pyro_sealion.engine.rates.base import Rate
from pyro_sealion.inference import Fit
from pyro_sealion.reporting.elements import Heading, Section, Text
from pyro_sealion.reporting.references import REFERENCES
from pyro_sealion.reporting.vital_rates import main_rates

# What each ready-made model is, as it would follow "We fitted".
MODELS = {
    "cjs": "a Cormack-Jolly-Seber model (Lebreton et al. 1992)",
    "multistate": "a multistate capture-recapture model (Brownie et al. 1993; Pradel 2005)",
    "popan": "a Jolly-Seber model in its POPAN form (Schwarz & Arnason 1996)",
    "pradel": "a temporal symmetry model of survival and population growth (Pradel 1996)",
    "closed": "a closed-population model (Otis et al. 1978)",
    "robust_design": "a robust-design model (Kendall et al. 1997)",
    "known_fate": "a known-fate model (Pollock et al. 1989)",
    "dead_recovery": "a dead-recovery model (Brownie et al. 1985)",
    "edwards_roberts": "an integrated population model of sea lions (Edwards & Roberts 2021)",
    "mackenzie": "a model of survival, breeding and tag loss (MacKenzie 2012)",
    "gilbert_chilvers": "a model of pupping rate from counts of behaviour (Gilbert & Chilvers 2008)",
    "roberts": "a state-space demographic model of sea lions (Roberts et al. 2014)",
    "recruitment_lifetime": "a model of age at recruitment and lifetime",
}
_SHARES = "mixture_share"  # which has a sentence of its own
_PUBLISHED = ("edwards_roberts", "mackenzie", "gilbert_chilvers", "roberts")


def model_in_words(fit: Fit) -> str:
    model = fit.model
    words = MODELS.get(model.made_by or "", f"a hidden Markov model of capture histories ({model.name})")
    if model.made_by in ("cjs", "multistate") and "census" in fit.bound.terms:
        return f"an integrated population model (Schaub & Kéry 2022) built on {words}"
    return "a stochastic extension of " * (model.settings.get("variant") == "stochastic") + words


def methods(section: Section, fit: Fit, replicates: int) -> None:
    """`replicates` is the number of simulated data sets in the checks, or 0 if they could not be made."""
    study, model, bound = fit.study, fit.model, fit.bound
    first, last = study.labels([study.years[0], study.years[-1]])
    data = [f"the histories of {len(study.animals):,} marked animals"] if "histories" in bound.terms else []
    tables = {*study.tables, *study.tables.get("covariates", ())}
    data += [name.replace("_", " ") for name in bound.terms if name in tables]
    data[-2:] = [" and ".join(data[-2:])]
    definitions = [_defined(rate) for rate in main_rates(fit) if bound.setup.covers(rate) and rate.name != _SHARES]
    if model.made_by in _PUBLISHED:  # its citation describes its rates, but for those that the user replaced
        definitions = [f"{key} as {value}" for key, value in model.settings.items() if "~" in str(value)]
    classes = model.settings.get("mixture", 1)
    sentences = [
        f"We fitted {model_in_words(fit)} to {listing(data)}{' (simulated data)' * study.simulated}, "
        f"over {len(study.years)} occasions from {first} to {last}.",
        f"We modelled {'; '.join(definitions)}." * bool(definitions),
        "We conditioned on capture (Huggins 1989)." * (model.settings.get("likelihood") == "huggins"),
        f"Each animal belonged to one of {classes} hidden classes (Pledger 2000)." * (classes > 1),
        "Each animal's own effects or missing covariates were integrated out by Gauss-Hermite quadrature."
        * ("nodes" in fit.diagnostics),
        "Other random effects were integrated out by Laplace's approximation." * ("laplace_error" in fit.diagnostics),
        _estimation(fit),
        f"We compared the data with {replicates} data sets simulated from the fitted model (Gelman et al. 1996)."
        * bool(replicates),
        f"We used pyro-sealion {fit.versions['pyro_sealion']}, which is built on Pyro (Bingham et al. 2019).",
    ]
    text = " ".join(filter(None, sentences))
    cited = [reference for key, reference in REFERENCES.items() if key in text]
    section.add(Text(text), Heading("References"), Text("", cited))


def _defined(rate: Rate) -> str:
    """By its formula, network or value if it has one, and otherwise by what it reads."""
    name, text = str(rate.name).replace("_", " "), rate.definition()
    if text.startswith(("~", "a network")) or text.replace(".", "", 1).isdigit():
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
