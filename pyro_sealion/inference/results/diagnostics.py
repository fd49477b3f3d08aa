"""What may be wrong with a fit, in plain words, and what to try."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from pyro_sealion._support.diagnostics import Diagnostic, as_diagnostics, warning
from pyro_sealion._support.messages import advice, message_of
from pyro_sealion.inference.results.rivals import rival_warnings

R_HAT = 1.01
ESS = 400
PARETO_K = 0.7
EVEN_WEIGHTS = 0.8  # k sees only the shape of the weights' tail, and is high even where they differ by a few per cent
UNEVEN_WEIGHTS = 0.1  # and can be low where a few draws have most of the weight
LAPLACE_ERROR, LAPLACE_SHIFT = 1.0, 0.3  # in the deviance, and in standard errors


class FitWarning(UserWarning):
    """A fit's numbers may not be trustworthy. A fit keeps the same in its `remarks` and `diagnostics["warnings"]`."""

    @property
    def diagnostic(self) -> Diagnostic:
        """The warning as data, with its `code`."""
        return as_diagnostics([message_of(self)], "warning")[0]


def _some(names: Sequence[str]) -> str:
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def _nuts(facts: Mapping[str, Any], settings: Mapping[str, Any], table: pd.DataFrame) -> Iterator[Diagnostic]:
    for failure in facts["failures"]:
        yield warning("lost_chain", f"A chain was lost, and the others are kept ({failure}).")
    if not facts["complete"]:
        yield warning(
            "incomplete",
            f"This fit is incomplete: it has {facts['chains']} chains of {facts['draws']} draws, not "
            f"{settings['chains']} of {settings['draws']}.",
            advice("Fit again; with <checkpoint=> a run resumes where it stopped."),
        )
    if facts["divergences"]:
        stricter = 1 - (1 - settings["target_accept"]) / 5
        yield warning(
            "divergences",
            f"{facts['divergences']} of {facts['chains'] * facts['draws']} draws diverged, so the sampler may have "
            "missed part of the posterior.",
            advice("Try <target_accept={:.4g}>, or tighter priors on what the data say little about.", stricter),
        )
    warmup, draws = 2 * max(settings["warmup"], 200), 2 * max(settings["draws"], 500)
    longer = advice("Try <warmup={}> and <draws={}>", warmup, draws)
    high = table.r_hat[table.r_hat > R_HAT].sort_values(ascending=False)
    if len(high):
        yield warning(
            "r_hat",
            f"The chains disagree about {_some(list(high.index))} (R-hat up to {high.iloc[0]:.3f}; it should be under "
            f"{R_HAT}).",
            longer + "; if that does not help, the posterior may have several modes.",
            high.index,
        )
    least = table[["ess_bulk", "ess_tail"]].min(axis=1)
    low = least[least < ESS].sort_values()
    if len(low):
        yield warning(
            "low_ess",
            f"There are too few effective draws for {_some(list(low.index))} (as few as {low.iloc[0]:.0f}; there "
            f"should be {ESS}), so their estimates and intervals are rough.",
            longer + ".",
            low.index,
        )
    elif least.isna().all():
        yield warning("low_ess", "The draws are too few, or move too little, to judge convergence.", longer + ".")
    if facts["deep_trees"] > 0.05 * facts["chains"] * facts["draws"]:
        yield warning(
            "tree_depth",
            f"{facts['deep_trees']} draws were cut short at the longest trajectory allowed, which slows mixing.",
            advice("Try <max_tree_depth={}>, or a longer warmup.", settings["max_tree_depth"] + 2),
        )


def _svi(facts: Mapping[str, Any], settings: Mapping[str, Any]) -> Iterator[Diagnostic]:
    if not facts["converged"]:
        yield warning(
            "not_converged",
            f"SVI reached its limit of {settings['steps']} steps before the ELBO levelled off.",
            advice("Try more <steps=>."),
        )
    shape, efficiency, poor = facts["pareto_k"], facts["efficiency"], facts["poor"]
    if facts["refined"]:
        if poor:
            yield warning(
                "poor_guide",
                f"SVI has not settled {_some(poor)}: a mean may be 0.3 SD off, or an SD by a factor of 1.3.",
                advice("Try <refine={}>, or <method='nuts'>.", 4 * max(settings["refine"], 1000)),
                poor,
            )
    elif poor:
        yield warning(
            "poor_guide",
            f"A normal guide is only a rough fit to a network's weights, so the intervals of {_some(poor)} "
            "are approximate, and likely too narrow.",
            "Check its predictions on animals that were left out.",
            poor,
        )
    elif shape is not None and efficiency < (EVEN_WEIGHTS if shape > PARETO_K else UNEVEN_WEIGHTS):
        yield warning(
            "poor_guide",
            f"SVI's guide misses part of the posterior (Pareto k is {shape:.2f}, and {efficiency:.1%} of the draws "
            "are effective), and was not refined.",
            advice("Try <refine=4000>, which also says what is affected, or <method='nuts'>."),
        )


def _point(facts: Mapping[str, Any]) -> Iterator[Diagnostic]:
    if not facts["converged"]:
        yield warning(
            "not_converged",
            "The optimiser stopped before it reached an optimum, so the estimates and deviance are unreliable.",
            advice("Try a simpler model, covariates on a scale near 1, or <method='nuts'>."),
        )
    if facts.get("laplace_error", 0) > LAPLACE_ERROR or facts.get("laplace_shift", 0) > LAPLACE_SHIFT:
        yield warning(
            "laplace_error",
            "Laplace's approximation integrates these random effects poorly, as when each has few data: the deviance "
            f"is off by at least {facts['laplace_error']:.1f}, and an estimate by at least "
            f"{facts['laplace_shift']:.1f} standard errors.",
            advice("Use <method='nuts'>, or effects for larger groups."),
        )
    if not facts["conventional"]:
        yield warning(
            "labels_swapped",
            "The best fit breaks the convention for labels in the notes.",
            "Check that each state is the one you mean.",
        )
    if facts["confounded"] or facts["flat_directions"]:
        yield warning(
            "confounded",
            f"The data cannot separate {_some(facts['confounded']) or 'some parameters'}: other values fit equally "
            "well, so these estimates are arbitrary and have no standard error.",
            advice("Fix or share one of the rates, or give them priors with <method='nuts'>."),
            facts["confounded"],
        )
    if facts["boundary"]:
        yield warning(
            "boundary",
            f"On a boundary: {_some(facts['boundary'])}. There is no standard error at a boundary, and those of "
            "other parameters take it as known.",
            advice("Use a profile interval, or <method='nuts'>."),
            facts["boundary"],
        )


def _priors(facts: Mapping[str, Any]) -> Iterator[Diagnostic]:
    if limits := facts.get("prior_limits"):
        yield warning(
            "prior_limit",
            f"The data contradict the prior, which insists that {_some(limits)}. The estimates are pressed against "
            "that limit, so they and others are biased and too precise.",
            "Free the rate, by a formula or another prior.",
        )
    if tails := facts.get("prior_conflicts"):
        yield warning(
            "prior_conflict",
            f"The data contradict the prior of {_some(tails)}, so the estimates are a compromise that neither "
            "supports.",
            "Check the prior and its scale, and compare a fit with a wider one.",
            tails,
        )


def warnings_for(
    method: str, facts: Mapping[str, Any], settings: Mapping[str, Any], table: pd.DataFrame
) -> list[Diagnostic]:
    """The warnings that a fit's diagnostics and its table of all quantities call for."""
    if method == "nuts":
        own = _nuts(facts, settings, table)
    elif method == "svi":
        own = _svi(facts, settings)
    else:
        own = _point(facts)
    return [*own, *rival_warnings(facts.get("modes", ())), *_priors(facts)]
