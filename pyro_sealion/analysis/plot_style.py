"""The colours and marks that every plot shares. No global matplotlib setting is changed."""

import io
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from textwrap import shorten
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pyro_sealion._support.diagnostics import warn, warning

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe & Ito's palette. Series also differ by line and marker, so that colour is never the only cue.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LINES = ("-", "--", "-.", ":")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
GREY = "#666666"
_MISSING_FONT = warning(
    "missing_font",
    "No installed font has some letters of a label, so they are drawn as codes.",
    "Install a font that has them, such as Noto Sans CJK for Chinese, Japanese and Korean, and delete matplotlib's "
    "font cache.",
)


def series(number: int) -> dict[str, Any]:
    """The colour and line of one of several series."""
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": LINES[number % len(LINES)]}


def text(label: object) -> str:
    """A user's label, kept from being read as mathematics. A letter that no font has is written as its code."""
    words = str(label).replace("$", r"\$")
    if lacking := [letter for letter in words if not letter.isascii() and _font_with(letter) is None]:
        warn(_MISSING_FONT)
    return words.translate({ord(letter): f"[U+{ord(letter):04X}]" for letter in lacking})


@cache
def _font_with(letter: str) -> str | None:
    """The name of a font that can draw a letter: matplotlib's usual one if it can."""
    from matplotlib import font_manager

    for path in (
        font_manager.findfont("DejaVu Sans"),
        *sorted(font.fname for font in font_manager.fontManager.ttflist),
    ):
        with suppress(OSError, RuntimeError):
            font = font_manager.get_font(path)
            if font.get_char_index(ord(letter)) and not font.family_name.startswith("Last Resort"):
                return font.family_name
    return None


def _add_fonts(ax: "Axes") -> None:
    """Give each text the fonts for those of its letters that the usual one lacks."""
    from matplotlib.text import Text

    for each in ax.findobj(Text):
        fonts = {_font_with(letter) for letter in each.get_text() if not letter.isascii()} - {None, "DejaVu Sans"}
        if fonts:
            each.set_fontfamily([*each.get_fontfamily(), *sorted(map(str, fonts))])


def axes(ax: "Axes | None" = None, size: tuple[float, float] = (7.0, 4.0)) -> "Axes":
    """`ax`, or new axes."""
    return panels(1, None if ax is None else [ax], size=size)[0]


def panels(count: int, ax: Any = None, *, columns: int = 3, size: tuple[float, float] = (3.4, 2.5)) -> np.ndarray:
    """A flat array of `count` axes: those given, or a new grid of panels of this size."""
    if ax is not None:
        given = np.ravel(ax)
        if len(given) < count:
            raise ValueError(f"This plot needs {count} axes, but got {len(given)}.")
        return given[:count]
    import matplotlib.pyplot as plt  # slow to load, and workers never draw

    columns = min(columns, count)
    rows = -(-count // columns)
    _, grid = plt.subplots(
        rows, columns, figsize=(size[0] * columns, size[1] * rows), squeeze=False, layout="constrained"
    )
    for each in grid.flat:
        each.spines[["top", "right"]].set_visible(False)
    for spare in grid.flat[count:]:
        spare.remove()
    return grid.ravel()[:count]


def band(ax: "Axes", x: ArrayLike, rows: Any, label: object = None, number: int = 0) -> None:
    """The `estimate` of some rows as a line, between their `lower` and `upper`."""
    ax.fill_between(x, rows["lower"], rows["upper"], color=series(number)["color"], alpha=0.2, linewidth=0)
    ax.plot(x, rows["estimate"], label=None if label is None else text(label), **series(number))


def whiskers(ax: "Axes", x: ArrayLike, rows: Any, label: object = None, number: int = 0) -> None:
    """The same as points, each with its interval."""
    colour, marker = series(number)["color"], MARKERS[number % len(MARKERS)]
    ax.vlines(x, rows["lower"], rows["upper"], color=colour, linewidth=1.3)
    ax.plot(x, rows["estimate"], marker, color=colour, markersize=4, label=None if label is None else text(label))


def observed(ax: "Axes", x: ArrayLike, y: ArrayLike, label: str | None = "Observed") -> None:
    """Data, as black dots."""
    ax.plot(x, y, "o", color="black", markersize=3.5, label=label)


def finish(ax: "Axes", xlabel: str, ylabel: str, *, title: str | None = None, simulated: bool = False) -> "Axes":
    """Label the axes, keep years and ages whole, add any legend, and say so if the data are simulated."""
    from matplotlib.ticker import MaxNLocator

    ax.set(xlabel=text(xlabel), ylabel=text(ylabel))
    if xlabel.lower().startswith(("year", "age", "cohort")) and not ax.xaxis.have_units():
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
        ax.ticklabel_format(axis="x", useOffset=False)
    if title:
        ax.set_title(text(title), loc="left", fontsize="medium")
    if simulated:
        ax.set_title("simulated data", loc="right", fontsize="small", color=GREY, style="italic")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False, fontsize="small")
    _add_fonts(ax)
    return ax


def label_occasions(ax: "Axes", labels: Mapping[int, str], title: str = "Occasion") -> None:
    """Put the user's own `labels` along an axis of occasions. Without any, years stay as they are."""
    if not labels:
        return
    low, high = ax.get_xlim()
    places = [place for place in labels if low <= place <= high]
    places = places[:: -(-len(places) // max(round(ax.bbox.width / 45), 2)) or 1]
    ax.set_xticks(places, [text(labels[place]) for place in places], rotation=40, ha="right", rotation_mode="anchor")
    ax.set_xlabel(title)
    _add_fonts(ax)


def png_bytes(drawn: Any) -> bytes:
    """The figure of some axes as a PNG file. It is closed."""
    import matplotlib.pyplot as plt

    plt.close(figure := np.ravel(drawn)[0].figure)
    figure.savefig(content := io.BytesIO(), format="png", dpi=130, metadata={"Software": None})
    return content.getvalue()


def label_of(key: Any) -> str:
    return text(shorten(": ".join(map(str, key)) if isinstance(key, tuple) else str(key), 70, placeholder=" …"))
