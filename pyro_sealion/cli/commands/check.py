"""Check a fit against its data, print the verdicts, and write the tables and plots behind them."""

import re
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from pyro_sealion.cli.arguments import add_fit, add_force, saved_fit
from pyro_sealion.cli.messages import printed, with_flags
from pyro_sealion.cli.output import require_writable

_SHOWN = 5  # of the least likely histories
_TITLES = {
    "goodness_of_fit": "Goodness of fit (of the histories to yearly rates, whatever the fitted formulas)",
    "profile": "Profile intervals",
    "correlations": "Strongest correlations",
    "prior_overlap": "Overlap of prior and posterior",
}


def add_arguments(parser: ArgumentParser) -> None:
    add_fit(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="the folder for the results; by default RUN/checks")
    add_force(parser)
    parser.add_argument("--draws", type=int, default=200, help="the number of replicates (200)")
    parser.add_argument("--seed", type=int, default=0, help="the same seed repeats a check")
    parser.add_argument("--by", action="append", metavar="COLUMN", help="a trait whose groups are judged apart (mark)")
    parser.add_argument("--from-age", type=int, metavar="AGE", help="leave younger ages out of tests 3.SR to 2.CL")
    parser.add_argument("--profile", action="append", metavar="NAME", help="a point fit's parameter to profile")
    parser.add_argument("--no-plots", action="store_true", help="write only the tables")
    parser.add_argument("--quiet", action="store_true", help="show no progress bars")


def run(arguments: Namespace) -> int:
    import pyro_sealion as sl
    from pyro_sealion.analysis.checks.goodness_of_fit import NOT_APPLICABLE
    from pyro_sealion.analysis.plot_style import png_bytes
    from pyro_sealion.study.io.writing import csv_bytes, write_files

    path = saved_fit(arguments.fit)
    folder = arguments.out.expanduser() if arguments.out else path.parent / "checks"
    require_writable([folder / "checks.csv"], arguments.force)
    fit, progress = sl.load(path), not arguments.quiet
    animals = fit.study.animals
    by = arguments.by or ["mark"] * (animals is not None and "mark" in animals)

    # The quick ones come first, so that a wrong argument is refused before the long work.
    others: dict[str, Any] = {}
    if animals is not None:
        others["goodness_of_fit"] = sl.goodness_of_fit(
            fit, by=by, from_age=arguments.from_age, seed=arguments.seed, progress=progress
        )
    if arguments.profile:
        others["profile"] = sl.profile(fit, arguments.profile, progress=progress)
    check = sl.predictive_check(fit, arguments.draws, by=by, seed=arguments.seed, progress=progress)
    others["correlations"] = sl.correlations(fit)
    if fit.method != "mle":
        others["prior_overlap"] = sl.prior_overlap(fit, seed=arguments.seed)

    # A part may be named after a column of the user's, which must not lead out of the folder.
    parts = {"predictive_" + re.sub(r"\W", "_", name): check[name] for name in check}
    results = {"checks": check, **parts, **others}
    tables = {name: result.table for name, result in results.items()} | {"prediction_error": check.prediction_error}
    print(f"Predictive checks\n{printed(check, arguments)}")
    if check.least_likely is not None:
        tables["least_likely"] = check.least_likely
        worst = check.least_likely.head(_SHOWN).drop(columns=["marked", "seen"])
        print(f"\nLeast likely histories\n{worst.to_string(index=False, float_format='{:.2g}'.format)}")
    for name, result in others.items():
        remarks = getattr(result, "remarks", ())
        excuses = [with_flags(each, arguments) for each in remarks if each.code == NOT_APPLICABLE]
        print(f"\n{_TITLES[name]}", *excuses or [printed(result, arguments)], sep="\n")

    tables = {name: table.reset_index(drop=table.index.name is None) for name, table in tables.items()}
    files = {folder / f"{name}.csv": csv_bytes(table, fit.study.simulated) for name, table in tables.items()}
    if not arguments.no_plots:
        files |= {folder / f"{name}.png": png_bytes(result.plot()) for name, result in results.items()}
    require_writable(files, arguments.force)
    write_files(files, arguments.force)
    print(f"\nWrote {len(files)} files in {folder}.")
    return 0
