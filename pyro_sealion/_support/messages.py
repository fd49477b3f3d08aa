"""Text that knows which of its words are settings, so that Python and a shell can each show them in their own way."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from string import Formatter
from typing import Any, LiteralString


@dataclass(frozen=True)
class Setting:
    """A keyword that a message names, such as `method='nuts'`."""

    name: str
    value: str | None = None  # as written in Python. "" stands for any value, and None for the bare name
    verb: str = ""  # "Set" or "set", which a shell words otherwise
    of_fit: bool = False  # it is advice on an earlier fit, and not on the call at hand

    def __str__(self) -> str:
        written = self.name if self.value is None else f"{self.name}={self.value}"
        return f"{self.verb} {written}".lstrip()


@dataclass(frozen=True)
class Wording:
    """Words that differ between Python and the command line, such as the name of a function and of its command."""

    python: str
    shell: str

    def __str__(self) -> str:
        return self.python


Part = str | Setting | Wording


class Message(str):
    """Text as Python shows it, which keeps its `parts`. They survive `+` and `joined`, but not an f-string."""

    parts: tuple[Part, ...]

    def __new__(cls, *pieces: Part) -> "Message":
        parts = tuple(part for piece in pieces for part in (piece.parts if isinstance(piece, Message) else [piece]))
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = parts
        return message

    def __add__(self, other: str) -> "Message":
        return Message(self, other) if isinstance(other, str) else NotImplemented

    def __radd__(self, other: str) -> "Message":
        return Message(other, self) if isinstance(other, str) else NotImplemented

    def __reduce__(self) -> tuple[Any, ...]:
        return Message, self.parts

    def to_plain(self) -> Any:
        """The parts as plain data, for a file."""
        return [part if isinstance(part, str) else dict(vars(part)) for part in self.parts]

    @classmethod
    def from_plain(cls, plain: Any) -> "Message":
        return Message(*map(_part_from_plain, plain))


def _part_from_plain(plain: str | dict[str, Any]) -> Part:
    if isinstance(plain, str):
        return plain
    return Setting(**plain) if "name" in plain else Wording(**plain)


_MARKED = re.compile(r"<([^<>]*)>")
_SETTING = re.compile(r"(?:(?P<verb>[Ss]et) )?(?P<name>[a-z_]+)(?:=(?P<value>.*))?")


def advice(template: LiteralString, *values: object) -> Message:
    """A message from a template in which settings stand in angle brackets, and `values` take the place of each `{}`.

    `<name=value>`, `<name=>`, `<name>` and `<Set name=value>` are settings. `<these|those>` has the words for Python,
    and then those for the command line. Only the template is read, so a user's text is never taken for a setting.

    >>> tip = advice("Try <warmup={}>, or <sl.validate|sealion validate>.", 800)
    >>> tip, tip.parts[1].value
    ('Try warmup=800, or sl.validate.', '800')
    """
    waiting = list(values)

    def filled(text: str) -> str:
        count = sum(field is not None for _, field, _, _ in Formatter().parse(text))
        return text.format(*(waiting.pop(0) for _ in range(count)))

    parts: list[Part] = []
    for position, text in enumerate(_MARKED.split(template)):
        if position % 2 == 0:
            parts.append(filled(text))
        elif setting := _SETTING.fullmatch(text):
            value = setting["value"]
            parts.append(Setting(setting["name"], value and filled(value), setting["verb"] or ""))
        else:
            python, shell = text.split("|")
            parts.append(Wording(filled(python), filled(shell)))
    return Message(*parts)


def joined(separator: str, messages: Iterable[str]) -> Message:
    """`separator.join(messages)`, with their parts kept."""
    pieces = [piece for message in messages for piece in (separator, message)]
    return Message(*pieces[1:])


def message_of(raised: object) -> Message:
    """What an error or a warning says, with its parts if it has any."""
    arguments: tuple[Any, ...] = getattr(raised, "args", ())
    if len(arguments) == 1 and isinstance(arguments[0], Message):
        return arguments[0]
    return Message(str(raised))
