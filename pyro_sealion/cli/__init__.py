"""The `sealion` command."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from functools import partial
from importlib import import_module

from pyro_sealion import __version__
from pyro_sealion._support.messages import message_of
from pyro_sealion.cli.messages import with_flags

__all__ = ["main"]

COMMANDS = ["init", "inspect", "fit", "check", "compare", "validate", "project", "report", "simulate"]
REFUSED, INTERRUPTED = 2, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sealion",
        description="Survival, breeding and forecasts from the histories of marked animals.",
        epilog="New here? Try: sealion init my_colony",
    )
    parser.add_argument("--version", action="version", version=f"sealion {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND")
    for name in COMMANDS:
        module = import_module(f"{__name__}.commands.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.add_argument("--debug", action="store_true", help="show the traceback of an error")
        command.set_defaults(run=module.run)
    return parser


def _show_once(shown: set[str], arguments: argparse.Namespace, message: object, *_: object, **__: object) -> None:
    if str(message) not in shown:
        shown.add(str(message))
        print(f"Warning: {with_flags(message_of(message), arguments)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and give its exit status."""
    parser = _parser()
    arguments = parser.parse_args(argv)
    if "run" not in arguments:
        parser.print_help()
        return REFUSED
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console's code page may lack a letter of an id
    try:
        with warnings.catch_warnings():
            warnings.showwarning = partial(_show_once, set(), arguments)
            status = arguments.run(arguments)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        print("\nInterrupted before there was a result to save.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # the output was piped to a reader, such as `head`, that has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (ValueError, TypeError, OSError, RuntimeError, ImportError, MemoryError) as error:
        if arguments.debug:
            raise
        print(f"Error: {with_flags(message_of(error), arguments) or type(error).__name__}", file=sys.stderr)
        return REFUSED
