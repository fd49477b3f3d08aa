"""Notes and warnings as data."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal

from pyro_sealion._support.messages import Message, Setting, joined
from pyro_sealion._support.wording import users_line

Severity = Literal["note", "warning"]
UNCODED = "other"  # for bare text, from a user's own block or from a file of format 1


class Diagnostic(Message):
    """A note or a warning. It is its own text, and also holds the parts of it.

    Attributes:
        code: what kind it is, such as "boundary". Codes stay the same from release to release, though words may not.
        severity: "note", or "warning" if the numbers may be wrong.
        problem: what was found.
        remedy: what to do about it, or "".
        quantities: the names of the parameters, rates or columns that it is about.
        relayed: whether it is a fit's own warning, which an analysis of that fit repeats.

    >>> found = Diagnostic("boundary", "warning", "On a boundary: survival.", "Use a profile interval.", ["survival"])
    >>> found.code, found.quantities, found
    ('boundary', ('survival',), 'On a boundary: survival. Use a profile interval.')
    """

    code: str
    severity: Severity
    problem: Message
    remedy: Message
    quantities: tuple[str, ...]
    relayed: bool

    def __new__(
        cls,
        code: str,
        severity: Severity,
        problem: str,
        remedy: str = "",
        quantities: Iterable[object] = (),
        relayed: bool = False,
    ) -> "Diagnostic":
        made: Any = super().__new__(cls, joined(" ", filter(None, [problem, remedy])))
        made.code, made.severity, made.relayed = code, severity, relayed
        made.problem, made.remedy = Message(problem), Message(remedy)
        made.quantities = tuple(map(str, quantities))
        return made

    def __reduce__(self) -> tuple[Any, ...]:
        return Diagnostic, (self.code, self.severity, self.problem, self.remedy, self.quantities, self.relayed)

    def after(self, lead: str) -> "Diagnostic":
        """The same with some words before it, such as the name of the model that it is about."""
        return Diagnostic(self.code, self.severity, lead + self.problem, self.remedy, self.quantities, self.relayed)

    def from_fit(self, lead: str) -> "Diagnostic":
        """A fit's warning as an analysis repeats it. The settings that it names are still those of the fit."""
        problem, remedy = _of_fit(lead + self.problem), _of_fit(self.remedy)
        return Diagnostic(self.code, self.severity, problem, remedy, self.quantities, relayed=True)

    def to_plain(self) -> dict[str, Any]:
        """It as plain data, for a file."""
        words = {"problem": self.problem.to_plain(), "remedy": self.remedy.to_plain()}
        about = {"quantities": list(self.quantities), "relayed": self.relayed}
        return {"code": self.code, "severity": self.severity} | words | about

    @classmethod
    def from_plain(cls, plain: Mapping[str, Any]) -> "Diagnostic":
        """The inverse of `to_plain`."""
        words = {key: Message.from_plain(plain[key]) for key in ("problem", "remedy")}
        return cls(**{**plain, **words})


def _of_fit(message: Message) -> Message:
    return Message(*(replace(part, of_fit=True) if isinstance(part, Setting) else part for part in message.parts))


def note(code: str, problem: str, remedy: str = "", quantities: Iterable[object] = ()) -> Diagnostic:
    """Something that was done or assumed, which the user may like to know."""
    return Diagnostic(code, "note", problem, remedy, quantities)


def warning(code: str, problem: str, remedy: str = "", quantities: Iterable[object] = ()) -> Diagnostic:
    """A reason to doubt the numbers."""
    return Diagnostic(code, "warning", problem, remedy, quantities)


def as_diagnostics(given: Iterable[str | Mapping[str, Any]], severity: Severity) -> list[Diagnostic]:
    """Diagnostics from themselves or from their plain data. Bare text is given this `severity`."""

    def converted(each: str | Mapping[str, Any]) -> Diagnostic:
        if isinstance(each, Diagnostic):
            return each
        return Diagnostic(UNCODED, severity, each) if isinstance(each, str) else Diagnostic.from_plain(each)

    return [converted(each) for each in given]


def warnings_in(remarks: Iterable[Diagnostic]) -> list[Diagnostic]:
    return [each for each in remarks if each.severity == "warning"]


def warn(diagnostic: Diagnostic, category: type[Warning] = UserWarning) -> None:
    """Raise a Python warning at the user's own line. Its `args[0]` is the diagnostic."""
    warnings.warn(category(diagnostic), stacklevel=users_line())


class HasRemarks:
    """A result with `remarks`, which are diagnostics. Its `notes` are the same as bare text."""

    remarks: tuple[Diagnostic, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        """The text of each of the `remarks`."""
        return tuple(map(str, self.remarks))
