"""Fit the bundled Auckland Islands study by SVI and by NUTS, compare them, and write run/report.html.

The model is the stochastic variant, which passes its checks on the real counts. The published one is shown beside it.
"""

from pathlib import Path

import pandas as pd

import pyro_sealion as sl

study = sl.datasets.auckland()
# By default survival must rise with age, which these simulated histories contradict. A formula leaves it free.
model = sl.models.edwards_roberts("stochastic", survival="~ bins(age, [0, 1, 4])")
print(study, end="\n\n")

quick = sl.fit(model, study, method="svi")
fit = sl.fit(model, study, method="nuts")

rates = fit.summary().filter(regex=r"^(survival|breeding|returning|tag_loss)\[", axis=0)
print("\nRates by NUTS, from simulated histories", rates.round(3).to_string(), sep="\n")

agreement = sl.compare(quick, fit)
print("\nSVI against NUTS", agreement.loc[rates.index].round(2).to_string(), sep="\n")
overlap = agreement["overlap"]
print(
    f"Over all {len(overlap)} parameters the median overlap is {overlap.median():.2f}, "
    f"and the least is {overlap.min():.2f}, for {overlap.idxmin()}.\n"
)

published = sl.fit(sl.models.edwards_roberts("reference"), study, method="svi")
checks = {"stochastic": sl.predictive_check(fit), "published": sl.predictive_check(published)}
verdicts = pd.DataFrame({name: check.table["verdict"] for name, check in checks.items()})
print("\nChecks against the real tables", verdicts.loc[["census", "tag_counts", "pup_mass"]].to_string(), "", sep="\n")

page = sl.report(
    fit,
    Path("run", "report.html"),
    title="New Zealand sea lions at the Auckland Islands",
    scenario={"name": "30 more deaths of mature females a year", "deaths": {"4+": 30}},
)
print(f"Wrote {page}. Open it in a browser.")
