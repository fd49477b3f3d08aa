"""Draw overview.png, the README's picture."""

from pathlib import Path

import matplotlib.pyplot as plt

import pyro_sealion as sl

fit = sl.fit(sl.models.edwards_roberts(), sl.datasets.auckland(), draws=500)
future = sl.project(fit, scenario={"name": "50 more deaths a year", "deaths": {"4+": 50}})
animal = "A01041"

figure, ((life, rates), (pups, ahead)) = plt.subplots(2, 2, figsize=(11, 6.4), layout="constrained")
panels = {
    "What one animal was doing, seen or not": sl.plots.history(fit, animal, life),
    "Pup survival, with 95% intervals": sl.plots.rate(fit, "pup_survival", ax=rates),
    "Pup counts, fitted with the histories": sl.plots.census(fit, pups),
    "The next 20 years, under a scenario": future.plot(ahead),
}
for title, ax in panels.items():
    ax.set_title(title, loc="left", fontweight="bold", fontsize="medium")
    ax.spines[["top", "right"]].set_visible(False)
life.legend(frameon=False, fontsize="small", ncols=3, loc="upper right", borderaxespad=0, columnspacing=1)
life.set_ylim(top=1.7)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=120)
