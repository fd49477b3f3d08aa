"""Write a small simulated study and a config, to run and then to edit."""

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pyro_sealion.cli.arguments import add_force
from pyro_sealion.cli.output import require_writable


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="where to write them")
    add_force(parser)


def run(arguments: Namespace) -> int:
    from pyro_sealion import datasets
    from pyro_sealion.study import Study, write_study
    from pyro_sealion.study.io.writing import write_files

    whole = datasets.auckland()
    # Only what every study has: a census left over from an example would be fitted as the user's own.
    animals = whole.animals.query("cohort >= 2000 and mark in ['brand', 'chip']").iloc[::5].drop(columns="marked")
    sightings = whole.sightings[whole.sightings["id"].isin(animals["id"])]
    about = "A simulated example. Delete study.toml once the tables hold your own data."
    study = Study(sightings, animals, simulated=True, description=about)

    folder = arguments.folder.expanduser()
    names = [*(f"{name}.csv" for name in study.tables), "study.toml", "config.toml"]
    require_writable([folder / name for name in names], arguments.force)
    write_study(study, folder, force=True)
    write_files({folder / "config.toml": Path(__file__).with_name("starter.toml").read_bytes()}, force=True)
    config, out = (shlex.quote(str(folder / name)) for name in ("config.toml", "run"))
    print(f"Wrote {', '.join(names)} in {folder}. The animals are simulated. Next:")
    print(f"  sealion inspect {config}\n  sealion fit {config} --out {out}")
    return 0
