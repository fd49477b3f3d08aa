"""The library's messages, with flags in place of Python's keyword arguments."""

import re
import shlex
from argparse import Namespace

from pyro_sealion._support.wording import listing
from pyro_sealion.cli.arguments import FIT_FLAGS

_QUOTED = r"""(?:"[^"\n]*"|'[^'\n]*')"""
_LIST = rf"\[(?:{_QUOTED}|\[[^]\n]*\]|[^]\n])*\]"
_MAPPING = rf"\{{(?:{_QUOTED}|\{{[^}}\n]*\}}|[^}}\n])*\}}"
# Quoted text, calls and formulas are matched first, so that nothing in them changes.
_PIECES = re.compile(
    rf"(?<!\w){_QUOTED}|(?:\w+=)?\w+\([^)\n]*\)|\([^)|\n]*\|[^)\n]*\)|--set \S+"
    rf"|(?<![^\s(])(?P<name>[a-z][a-z_]*)(?:(?P<equals>=)(?P<value>{_QUOTED}|{_LIST}|{_MAPPING}|-?\w+(?:\.\d+)?)?|\b)"
)
_MODEL_CALL = re.compile(r"\w+\(\.\.\., ([^)\n]*)\)")
_RELAYED = re.compile(r"The fit warn(s|ed): ")  # advice for `sealion fit`, whose --draws is not that of `check`
_WORDS = {
    r"sl\.predictive_check": "the predictive checks",
    r"sl\.validate": "sealion validate",
    r"sl\.goodness_of_fit\(study\)\.c_hat": "sealion check",
    r"sl\.abundance\(fit\)": "sealion report",
    r"fit\.summary\(\)": "summary.csv",
    r"sl\.models\.(?=known_fate)": "",
    r" sl\.(cohort_survival|log_likelihood) [^.]*\.": "",  # no command does these
    r"\b([Ss]et) --set (\w+)=,? (to|for) ": r"\1 \2, with --set, \3 ",
    r"\bSet --": "Add --",
    r" set --": " add --",
}
_NOT_FLAGS = {"run", "source", "fit", "fits", "folder"}


def with_flags(message: object, arguments: Namespace) -> str:
    """A keyword becomes the command's flag of that name, or a setting for `--set`, or an option of `sealion fit`.

    >>> with_flags("Try warmup=800, or method='nuts' and day_first=True.", Namespace(warmup=1, method=1, set=[]))
    'Try --warmup 800, or --method nuts and --set day_first=True.'
    >>> with_flags("Project a fit by method='nuts'.", Namespace(years=20))
    'Project a fit by --method nuts. (Give --method to sealion fit.)'
    """
    from pyro_sealion.cli.config import STUDY_KEYS, settings_of_any_fit

    text = _MODEL_CALL.sub(lambda call: call[1].replace(",", ""), str(message))
    own = set() if _RELAYED.search(text) else vars(arguments).keys() - _NOT_FLAGS
    foreign: dict[str, None] = {}

    def flag(match: re.Match[str]) -> str:
        name, equals, value = match["name"], match["equals"], match["value"] or ""
        if (name in own and (equals or "_" in name)) or (equals and name in FIT_FLAGS):
            words = [f"--{name.replace('_', '-')}", *([] if value in ("", "True") else [value.strip("'\"")])]
            taken = name in own
        elif equals and (name in STUDY_KEYS or name in settings_of_any_fit()):
            words = ["--set", f"{name}={_for_a_shell(value)}"]
            taken = "set" in own and (name in STUDY_KEYS or "model" in own)
        else:
            return match[0]
        if not taken:
            foreign[words[0]] = None
        return shlex.join(words)

    text = _PIECES.sub(flag, text)
    for python, words in _WORDS.items():
        text = re.sub(python, words, text)
    return f"{text} (Give {listing(foreign)} to sealion fit.)" if foreign else text


def _for_a_shell(value: str) -> str:
    """The same value without single quotes, which a shell makes unreadable."""
    value = value if '"' in value else value.replace("'", '"')
    return value[1:-1] if re.fullmatch(r'"(?!true|false|nan|inf)[a-z][a-z_]*"', value) else value


def printed(result: object, arguments: Namespace) -> str:
    """A study or a result as it prints, with flags in its notes and warnings."""
    return re.sub(r"(?m)^ *(?:[Nn]ote|Warning)\b.*", lambda line: with_flags(line[0], arguments), repr(result))
