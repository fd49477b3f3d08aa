"""Messages as the command line shows them, with flags in place of Python's keyword arguments."""

import shlex
from argparse import Namespace
from typing import Any

from pyro_sealion._support.messages import Message, Setting, Wording
from pyro_sealion._support.wording import listing
from pyro_sealion.cli.arguments import FIT_FLAGS

_NOT_FLAGS = {"run", "source", "fit", "fits", "folder"}
_NOT_TEXT = ("true", "false", "nan", "inf")  # what --set reads as something else, unless it is quoted


def with_flags(message: str, arguments: Namespace) -> str:
    """Each setting becomes the command's flag of that name, an assignment for `--set`, or an option of `sealion fit`.

    >>> from pyro_sealion._support.messages import advice
    >>> with_flags(advice("Try <warmup=800> and <day_first=True>."), Namespace(warmup=1, set=[]))
    'Try --warmup 800 and --set day_first=True.'
    >>> with_flags(advice("Project a fit by <method='nuts'>."), Namespace(years=20))
    'Project a fit by --method nuts. (Give --method to sealion fit.)'
    """
    pieces, for_fit = [], []
    for part in Message(message).parts:
        if isinstance(part, Setting):
            own = set() if part.of_fit else vars(arguments).keys() - _NOT_FLAGS
            option, accepted = _option(part, own)
            pieces.append(_worded(part, option))
            if option and not accepted:
                for_fit.append(option[0])
        else:
            pieces.append(part.shell if isinstance(part, Wording) else part)
    if for_fit:
        pieces.append(f" (Give {listing(dict.fromkeys(for_fit))} to sealion fit.)")
    return "".join(pieces)


def printed(result: Any, arguments: Namespace) -> str:
    """A study or a result as it prints, with flags in its notes and warnings."""
    return "\n".join(with_flags(line, arguments) for line in result._printed())


def _option(setting: Setting, own: set[str]) -> tuple[list[str], bool]:
    """The words that give a setting in a shell, if any do, and whether a command with the flags `own` takes them."""
    from pyro_sealion.cli.config import STUDY_KEYS, settings_of_any_fit

    name, value = setting.name, setting.value or ""
    if name in own or name in FIT_FLAGS:
        flag = "--" + name.replace("_", "-")
        return [flag] if value in ("", "True") else [flag, value.strip("'\"")], name in own
    if setting.value is not None and (name in STUDY_KEYS or name in settings_of_any_fit()):
        return ["--set", f"{name}={_for_a_shell(value)}"], "set" in own and (name in STUDY_KEYS or "model" in own)
    return [], True


def _worded(setting: Setting, option: list[str]) -> str:
    if not option:
        return str(setting)
    if not setting.verb:
        return shlex.join(option)
    if option[0] == "--set" and not setting.value:  # the sentence goes on to describe the value
        return f"{setting.verb} {setting.name}, with --set,"
    return f"{'Add' if setting.verb == 'Set' else 'add'} {shlex.join(option)}"


def _for_a_shell(value: str) -> str:
    """The same value without single quotes, which a shell makes unreadable, and a plain word without any."""
    value = value if '"' in value else value.replace("'", '"')
    word = value.strip('"')
    is_plain = word.isascii() and word.isidentifier() and word.islower() and not word.startswith(_NOT_TEXT)
    return word if is_plain else value
