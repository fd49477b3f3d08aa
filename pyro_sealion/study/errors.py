"""What is wrong with a study, gathered so that it can be reported all at once."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyro_sealion._support.diagnostics import Diagnostic, note, warning
from pyro_sealion._support.messages import Message, joined

SHOWN = 20
KEPT_PER_CHECK = 100


class StudyError(ValueError):
    """Bad data. Each of `problems` says where it is, what is wrong and what to do.

    >>> StudyError("census.csv row 3: count is blank.").problems
    ['census.csv row 3: count is blank.']
    """

    def __init__(self, problems: str | Sequence[str]) -> None:
        given = [problems] if isinstance(problems, str) else problems
        self._messages = [Message(problem) for problem in given]
        self.problems = [str(message) for message in self._messages]
        super().__init__(self.problems)

    def __str__(self) -> Message:
        if len(self._messages) == 1:
            return self._messages[0]
        lines = ["The study has these problems:", *("- " + message for message in self._messages[:SHOWN])]
        if len(self._messages) > SHOWN:
            lines.append(f"... and {len(self._messages) - SHOWN} more (see the error's `problems`).")
        return joined("\n", lines)


def problems_of(error: StudyError) -> list[Message]:
    """The error's `problems` with their parts, for passing on in another message."""
    return list(error._messages)


@dataclass
class Findings:
    """Problems stop a study from being made. Notes say what was done to it; warnings are notes that may matter."""

    problems: list[str] = field(default_factory=list)
    notes: list[Diagnostic] = field(default_factory=list)
    warnings: list[Diagnostic] = field(default_factory=list)
    used: set[str] = field(default_factory=set)  # the settings that had something to act on
    first_reading: bool = True  # false for a changed study, whose ids and gaps have been doubted already
    unreadable: bool = False  # a whole table is missing, so checks across tables would mislead

    def note(self, code: str, problem: str, remedy: str = "", quantities: Iterable[object] = ()) -> None:
        self.notes.append(note(code, problem, remedy, quantities))

    def warn(self, code: str, problem: str, remedy: str = "", quantities: Iterable[object] = ()) -> None:
        self.warnings.append(warning(code, problem, remedy, quantities))

    def flag(self, wrong: Any, describe: Callable[[int], str]) -> None:
        """Record a problem for each position at which the mask `wrong` holds."""
        positions = np.flatnonzero(wrong)
        self.problems += [describe(int(position)) for position in positions[:KEPT_PER_CHECK]]
        if len(positions) > KEPT_PER_CHECK:
            self.problems[-1] += f" The same goes for {len(positions) - KEPT_PER_CHECK:,} more rows."

    def stop_if_any(self) -> None:
        if self.problems:
            raise StudyError(list(dict.fromkeys(self.problems)))
