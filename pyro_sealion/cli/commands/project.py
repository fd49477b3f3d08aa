"""Project a fitted population under any scenarios, print the risks, and write tables, draws and a plot."""

import tomllib
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from pyro_sealion.cli.arguments import add_fit, add_force, saved_fit
from pyro_sealion.cli.output import require_writable

RESULTS = ("risks.csv", "projection.csv", "projection.png", "projection.nc")


def add_arguments(parser: ArgumentParser) -> None:
    add_fit(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add_force(parser)
    parser.add_argument("--years", type=int, default=20, help="how many years to project (20)")
    parser.add_argument(
        "--scenario",
        action="append",
        default=[],
        metavar="FILE|TOML",
        help="""a .toml file of scenarios, or one written out, such as 'deaths = {"4+" = 30}'; may be repeated""",
    )
    parser.add_argument("--threshold", type=float, metavar="N", help="the probability of under N mature females")
    parser.add_argument("--pup-threshold", type=float, metavar="N", help="likewise for female young")
    parser.add_argument(
        "--resample",
        metavar="YEARS",
        help="the fitted years to resample, such as 2005-2017, or with weights 1998:0.5,2005-2017:1",
    )
    parser.add_argument("--future", choices=("process", "resample"), help="draw new year effects, or repeat past years")
    parser.add_argument("--trend", choices=("continue", "hold", "resample"), help="what becomes of a trend in a rate")
    parser.add_argument("--start-pups", type=float, metavar="N", help="without a census: the last year's female young")
    parser.add_argument("--draws", type=int, default=1000, help="how many trajectories (1000)")
    parser.add_argument("--seed", type=int, default=0, help="the same seed repeats a projection")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")


def run(arguments: Namespace) -> int:
    from matplotlib.figure import Figure

    import pyro_sealion as sl
    from pyro_sealion.analysis.plot_style import png_bytes
    from pyro_sealion.analysis.population.projection_result import read_threshold
    from pyro_sealion.inference.results.storage import netcdf_bytes
    from pyro_sealion.study.io.writing import csv_bytes, write_files

    paths = [arguments.out.expanduser() / name for name in RESULTS]
    require_writable(paths, arguments.force)
    scenarios = [scenario for text in arguments.scenario for scenario in read_scenarios(text)]
    limits = {"pups": arguments.pup_threshold, "mature": arguments.threshold}
    threshold = read_threshold({name: limit for name, limit in limits.items() if limit is not None})
    fit = sl.load(saved_fit(arguments.fit))
    names = ("years", "seed", "draws", "resample", "start_pups", "future", "trend")
    settings = {name: getattr(arguments, name) for name in names}
    result = sl.project(fit, scenario=scenarios or None, progress=not arguments.quiet, **settings)

    risks, about = result.summary(threshold), result.attrs
    caution = "see the warnings in projection.nc" if about["warnings"] else ""
    written = (risks.assign(assumes=about["assumes"]), result.by_year())
    tables = [csv_bytes(table.reset_index(), about["simulated"], caution) for table in written]
    axes = result.plot(Figure((10, 4), layout="constrained").subplots(1, 2), threshold)
    write_files(dict(zip(paths, [*tables, png_bytes(axes), netcdf_bytes(result)], strict=True)), arguments.force)

    print(f"{about['model']}: females from {about['start_year']} to {result['year'].values[-1]}")
    if about["simulated"]:
        print("The study holds simulated data.")
    print(about["assumes"])
    if "resampled" in result:
        print(f"Resampled years: {about['resampled_years']}. Not used: {about['unused_years'] or 'none'}.")
    probabilities = dict.fromkeys(("decline", "below_threshold", "worse"), "{:.3f}".format)
    print(risks.to_string(formatters=probabilities, float_format="{:.0f}".format, na_rep=""))
    print(f"\nWrote {', '.join(RESULTS)} in {paths[0].parent}.")
    return 0


def read_scenarios(text: str) -> list[Any]:
    """From a file or from TOML itself: one scenario, or a `[[scenario]]` for each."""
    from pyro_sealion.study.io.reading import read_toml

    if text.lower().endswith(".toml"):
        given = read_toml(Path(text).expanduser())
    else:
        try:
            given = tomllib.loads(text if "\n" in text else f"scenario = {{{text}}}")
        except tomllib.TOMLDecodeError:
            raise ValueError(
                f"""Cannot read the scenario {text}. Give a .toml file, or TOML such as deaths = {{"4+" = 30}}."""
            ) from None
    scenarios = given["scenario"] if set(given) == {"scenario"} else given
    if not scenarios:
        raise ValueError(f"The scenario {text!r} is empty.")
    return scenarios if isinstance(scenarios, list) else [scenarios]
