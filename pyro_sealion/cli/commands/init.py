"""Write a small simulated study and a config, to run and then to edit."""

import shlex
import tomllib
from argparse import ArgumentParser, Namespace
from pathlib import Path
from string import Template

from pyro_sealion.cli.arguments import add_force
from pyro_sealion.cli.output import require_writable


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="where to write them")
    parser.add_argument(
        "--model",
        default="edwards_roberts",
        metavar="NAME",
        help="a ready-made model, such as edwards_roberts (the default), cjs, multistate or closed",
    )
    add_force(parser)


def run(arguments: Namespace) -> int:
    from pyro_sealion import models
    from pyro_sealion._support.wording import require_choice
    from pyro_sealion.models.registry import STARTERS
    from pyro_sealion.study.io.writing import study_files, write_files

    require_choice("--model", arguments.model, STARTERS)
    starter = STARTERS[arguments.model]()
    template = Template(Path(__file__).with_name("starter.toml").read_text("utf-8"))
    config = template.substitute(name=arguments.model, settings=starter.settings)
    model = models.build(arguments.model, **tomllib.loads(starter.settings))
    study = starter.study(model)

    folder = arguments.folder.expanduser()
    names = [*(f"{name}.csv" for name in study.tables), "study.toml", "config.toml"]
    require_writable([folder / name for name in names], arguments.force)
    write_files(study_files(study, folder) | {folder / "config.toml": config.encode()}, force=True)
    source, out, future = (shlex.quote(str(folder / name)) for name in ("config.toml", "run", "run/projection"))
    steps = [f"inspect {source}", f"fit {source} --out {out}", f"check {out}"]
    steps += [f"project {out} --out {future}"] * (model.population is not None) + [f"report {out}"]
    print(f"Wrote {', '.join(names)} in {folder}. The data are simulated. Next:", *steps, sep="\n  sealion ")
    return 0
