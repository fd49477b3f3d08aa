"""Fit a model to a study, print the rates, and write summary.csv and fit.nc."""

import signal
import sys
import tempfile
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import current_thread, main_thread
from typing import TYPE_CHECKING, Any

from pyro_sealion._support.files import replacing_together
from pyro_sealion.cli import INTERRUPTED
from pyro_sealion.cli.arguments import FIT_FLAGS, add_force, add_source
from pyro_sealion.cli.messages import printed
from pyro_sealion.cli.output import require_writable

if TYPE_CHECKING:
    from pyro_sealion.inference import Fit

RESULTS = ("fit.nc", "summary.csv")


def add_arguments(parser: ArgumentParser) -> None:
    add_source(parser)
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="the folder for the results")
    add_force(parser)
    parser.add_argument("--model", metavar="NAME", help="a ready-made model, such as edwards_roberts or cjs")
    parser.add_argument("--variant", help="the model's variant, such as base")
    for name, about in FIT_FLAGS.items():
        parser.add_argument(f"--{name}", **about)
    parser.add_argument("--quiet", action="store_true", help="show no progress bars")


def run(arguments: Namespace) -> int:
    import pyro_sealion as sl
    from pyro_sealion.cli.config import Config

    folder = arguments.out.expanduser()
    paths = [folder / name for name in RESULTS]
    require_writable(paths, arguments.force)
    config = Config.of(
        arguments.source,
        arguments.set,
        model={"name": arguments.model, "variant": arguments.variant},
        fit={name: getattr(arguments, name) for name in FIT_FLAGS} | {"progress": False if arguments.quiet else None},
    )
    study = config.study()
    model, settings = config.model(), config.fit_settings()
    if checkpoint := settings.get("checkpoint"):
        if Path(checkpoint).resolve() in [path.resolve() for path in (*paths, folder)]:
            raise ValueError(f"The checkpoint needs a file of its own, such as {folder / 'checkpoint'}.")
        require_writable([Path(checkpoint).expanduser()], force=True)
    print(printed(study, arguments), end="\n\n", file=sys.stderr)
    # A scheduler ends a job with SIGTERM, which should keep the draws as Ctrl-C does.
    with _handling(signal.default_int_handler, signal.SIGTERM), warnings.catch_warnings():
        warnings.simplefilter("ignore", sl.FitWarning)  # printed with the fit
        fit = sl.fit(model, study, **settings)
    with _handling(signal.SIG_IGN, signal.SIGINT, signal.SIGTERM):
        _keep(fit, folder, arguments.force)
    print(f"{printed(fit, arguments)}\n\nWrote {paths[0]} and {paths[1]}.")
    if fit.diagnostics["complete"]:
        return 0
    print(
        "The fit is incomplete." + " Run the same command with --force to resume." * bool(checkpoint), file=sys.stderr
    )
    return 1 if fit.diagnostics.get("failures") else INTERRUPTED


@contextmanager
def _handling(handler: Any, *signals: signal.Signals) -> Iterator[None]:
    before = {number: signal.signal(number, handler) for number in signals if current_thread() is main_thread()}
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)


def _keep(fit: "Fit", folder: Path, force: bool) -> None:
    """Save the results; if the folder has been taken or lost during the fit, save them elsewhere and say where."""
    try:
        _save(fit, folder, force)
    except OSError as error:
        for place in (None, Path.home(), Path.cwd()):  # the temporary folder may be on the same full disk
            with suppress(OSError):
                refuge = Path(tempfile.mkdtemp(prefix="sealion-", dir=place))
                try:
                    _save(fit, refuge, force=True)
                finally:
                    with suppress(OSError):
                        refuge.rmdir()  # only if it is empty
                break
        else:
            print(repr(fit))
            raise OSError(f"{error}. No other place had room either, so only the summary above is left.") from None
        raise OSError(f"{str(error).rstrip('.')}. The results are safe in {refuge}.") from None


def _save(fit: "Fit", folder: Path, force: bool) -> None:
    from pyro_sealion.study.io.writing import csv_bytes

    study, summary = fit.study, fit.summary().rename_axis("parameter").reset_index()
    cautions = {
        "incomplete fit": not fit.diagnostics["complete"],
        f"survival is per {study.period}": not study.is_yearly,
    }
    with replacing_together([folder / name for name in RESULTS], force) as (draws, table):
        fit.save(draws)
        table.write_bytes(csv_bytes(summary, study.simulated, "; ".join(filter(cautions.get, cautions))))
