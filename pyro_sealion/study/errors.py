"""What is wrong with a study, gathered so that it can be reported all at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

SHOWN = 20
KEPT_PER_CHECK = 100


class StudyError(ValueError):
    """Bad data. Each of `problems` says where it is, what is wrong and what to do.

    >>> StudyError("census.csv row 3: count is blank.").problems
    ['census.csv row 3: count is blank.']
    """

    def __init__(self, problems: str | Sequence[str]) -> None:
        self.problems = [problems] if isinstance(problems, str) else list(problems)
        super().__init__(self.problems)

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        lines = ["The study has these problems:", *(f"- {problem}" for problem in self.problems[:SHOWN])]
        if len(self.problems) > SHOWN:
            lines.append(f"... and {len(self.problems) - SHOWN} more (see the error's `problems`).")
        return "\n".join(lines)


@dataclass
class Findings:
    """Problems stop a study from being made. Notes say what was done to it; warnings are notes that may matter."""

    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)  # the settings that had something to act on
    first_reading: bool = True  # false for a changed study, whose ids and gaps have been doubted already
    unreadable: bool = False  # a whole table is missing, so checks across tables would mislead

    def note(self, message: str) -> None:
        self.notes.append(message)

    def warn(self, message: str) -> None:
        self.warnings.append(message)

    def flag(self, wrong: Any, describe: Callable[[int], str]) -> None:
        """Record a problem for each position at which the mask `wrong` holds."""
        positions = np.flatnonzero(wrong)
        self.problems += [describe(int(position)) for position in positions[:KEPT_PER_CHECK]]
        if len(positions) > KEPT_PER_CHECK:
            self.problems[-1] += f" The same goes for {len(positions) - KEPT_PER_CHECK:,} more rows."

    def stop_if_any(self) -> None:
        if self.problems:
            raise StudyError(list(dict.fromkeys(self.problems)))
