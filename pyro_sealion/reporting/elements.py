"""What a page is made of. Each part holds plain text, which the template escapes."""

import math
import re
from base64 import b64encode
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from pyro_sealion._support.messages import message_of
from pyro_sealion.analysis.plot_style import png_bytes
from pyro_sealion.plots.rates import Crowded

Tone = Literal["plain", "good", "caution", "bad"]


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Text:
    text: str
    items: Sequence[str] = ()
    tone: Tone = "plain"


@dataclass(frozen=True)
class Listing:
    """Preformatted text, folded under its title."""

    title: str
    text: str


@dataclass(frozen=True)
class HtmlTable:
    """Cells of text, of which the last `numbers` columns are set to the right. A `title` folds it away."""

    cells: pd.DataFrame
    numbers: int = 0
    title: str = ""


@dataclass(frozen=True)
class Picture:
    png: str  # in base 64
    inches: float
    caption: str


Part = Heading | Text | Listing | HtmlTable | Picture


@dataclass
class Section:
    """`subtitle`, `headline` and `finding` go in the summary at the top, and `failures` says what could not be made."""

    title: str
    parts: list[Part] = field(default_factory=list)
    subtitle: str = ""
    headline: list[HtmlTable] = field(default_factory=list)
    finding: Text | None = None
    failures: list[str] = field(default_factory=list)

    def add(self, *parts: Part) -> None:
        self.parts += parts

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """If the block fails, say so on the page and go on."""
        try:
            yield
        except Exception as error:  # a model may hold any code of the user's
            self.failures.append(f"{what} could not be made: " + (message_of(error) or type(error).__name__))
            self.add(Text(self.failures[-1], tone="bad"))

    def draw(self, what: str, plot: Callable[[], Any], caption: str) -> None:
        """Add the figure of the axes that `plot` returns, and leave no figure open."""
        import matplotlib.pyplot as plt

        before = set(plt.get_fignums())
        with self.attempt(f"The figure of {what}"), plt.ioff():
            try:
                first = np.ravel(plot())[0]
                self.add(Picture(b64encode(png_bytes(first)).decode(), first.figure.get_figwidth(), caption))
            except Crowded:
                self.add(Text(f"There is no figure of {what}, which differs among too many classes to draw."))
            finally:
                for number in set(plt.get_fignums()) - before:
                    plt.close(number)


def number(value: float) -> str:
    """Three figures, or whole units. A probability near 1 is never rounded up to it."""
    if math.isnan(value):
        return ""
    if 0.9995 <= value < 1:
        return ">0.999"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:#.3g}".removesuffix(".") if value else "0"


def percentage(share: float) -> str:
    """A share of simulations, which cannot show that something is certain or impossible."""
    return "" if math.isnan(share) else "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"


def interval(row: Any, show: Callable[[float], str] = number) -> str:
    if math.isnan(row["lower"]):
        return "not determined"
    return (
        "fixed" if row["lower"] == row["upper"] and show is number else f"{show(row['lower'])} to {show(row['upper'])}"
    )


def readable(label: str) -> str:
    """A summary's label of a class, such as "a->b age=6..17", as a reader would write it."""
    return re.sub(r",? (\w+)=", r", \1 ", label).replace("->", " → ").replace("..", "–").replace("_", " ")


def estimates(rows: pd.DataFrame, heading: str, title: str = "") -> HtmlTable:
    """A table of labelled estimates and their intervals."""
    cells = {
        heading: rows.index.astype(str),
        "Estimate": [number(value) for value in rows["estimate"]],
        "95% interval": [interval(row) for _, row in rows.iterrows()],
    }
    return HtmlTable(pd.DataFrame(cells), 2, title)
