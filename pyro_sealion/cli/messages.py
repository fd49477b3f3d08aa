"""The library's messages, with flags in place of Python's keyword arguments."""

import re
import shlex
from argparse import Namespace

_QUOTED = r"""(?:"[^"\n]*"|'[^'\n]*')"""
_LIST = rf"\[(?:{_QUOTED}|\[[^]\n]*\]|[^]\n])*\]"
_MAPPING = rf"\{{(?:{_QUOTED}|\{{[^}}\n]*\}}|[^}}\n])*\}}"
# Quoted text, calls and formulas are matched first, so that nothing in them changes.
_PIECES = re.compile(
    rf"(?<!\w){_QUOTED}|\w\([^)\n]*\)|\([^)|\n]*\|[^)\n]*\)|--set \S+"
    rf"|(?<![^\s(])(?P<name>[a-z][a-z_]*)(?:(?P<equals>=)(?P<value>{_QUOTED}|{_LIST}|{_MAPPING}|-?\w+(?:\.\d+)?)?|\b)"
)
_WORDS = {
    "sl.predictive_check": "the predictive checks",
    "sl.validate": "sealion validate",
    "sl.goodness_of_fit(study).c_hat": "sealion check",
    "sl.abundance(fit)": "sealion report",
    "Set --": "Add --",
    " set --": " add --",
}
_NOT_FLAGS = {"run", "source", "fit", "fits", "folder"}


def with_flags(message: object, arguments: Namespace) -> str:
    """A keyword becomes the command's flag of that name, or else a setting for `--set` if the command has that.

    >>> with_flags("Try warmup=800, or method='nuts' and day_first=True.", Namespace(warmup=1, method=1, set=[]))
    'Try --warmup 800, or --method nuts and --set day_first=True.'
    """

    def flag(match: re.Match[str]) -> str:
        name, equals, value = match["name"], match["equals"], match["value"] or ""
        if name in vars(arguments).keys() - _NOT_FLAGS and (equals or "_" in name):
            given = [] if value in ("", "True") else [value.strip("'\"")]
            return shlex.join([f"--{name.replace('_', '-')}", *given])
        if equals and "set" in arguments:
            return f"--set {shlex.quote(match[0])}"
        return match[0]

    text = _PIECES.sub(flag, str(message))
    for python, words in _WORDS.items():
        text = text.replace(python, words)
    return text


def printed(result: object, arguments: Namespace) -> str:
    """A study or a result as it prints, with flags in its notes and warnings."""
    return re.sub(r"(?m)^ *(?:[Nn]ote|Warning)\b.*", lambda line: with_flags(line[0], arguments), repr(result))
