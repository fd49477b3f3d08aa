"""A model's states and the yearly moves between them, read from its declaration."""

from textwrap import fill
from typing import Any

import pandas as pd

from pyro_sealion.analysis import plot_style
from pyro_sealion.engine import Model
from pyro_sealion.engine.core.states import States
from pyro_sealion.engine.matrices import Entry
from pyro_sealion.engine.rates.base import route
from pyro_sealion.engine.rates.multinomial import Choice
from pyro_sealion.engine.transitions.steps import Survive
from pyro_sealion.inference import Fit

_MOST_LABELLED = 3  # live states; with more, the labels would cover the arrows
_LONGEST_LABEL = 24


def moves(model: Model) -> tuple[States, dict[tuple[int, int], str]]:
    """The states apart from marks, and each move that a survivor can make, with its probability if that is short."""
    states = model.life_states.without(factor.name for factor in model.hidden)
    labels = {(number, number): "" for number in range(len(states.live))}
    for step in model.own_steps:
        if isinstance(step, Survive):
            continue
        entries, later = [entry for entry in step.entries(states) if not _ruled_out(entry)], {}
        for (start, middle), before in labels.items():
            for entry in entries:
                if entry.row == middle and entry.column < len(states.live):
                    label = " × ".join(filter(None, [before, "" if _is(entry.rate, 1) else str(entry.rate)]))
                    later[start, entry.column] = "…" if (start, entry.column) in later else label
        labels = later
    return states, {
        move: "" if len(label) > _LONGEST_LABEL or "…" in label else label for move, label in labels.items()
    }


def _is(probability: object, number: float) -> bool:
    return isinstance(probability, int | float) and probability == number


def _ruled_out(entry: Entry) -> bool:
    """Whether a move is impossible at every age and in every year."""
    if not isinstance(choice := entry.rate, Choice):
        return _is(choice, 0)
    for condition, probability in zip(choice._conditions, choice.fixed.values(), strict=True):
        if not condition.variables <= set(entry.variables):
            if probability:
                return False
        elif route([condition], pd.DataFrame([dict(entry.variables)]))[0] == 0:
            return probability == 0
    return False


def life_cycle(model: Model | Fit, ax: Any = None) -> Any:
    """A diagram of the states, the moves that the model declares between them, births and deaths.

    A move's probability may depend on age, and be 0 at some. States of marks, such as tags left, are not drawn.

    >>> import pyro_sealion as sl
    >>> "breeder" in [text.get_text() for text in sl.plots.life_cycle(sl.models.edwards_roberts()).texts]
    True
    """
    model = model.model if isinstance(model, Fit) else model
    if not isinstance(model, Model):
        raise TypeError(f"Expected a model or a fit, not {type(model).__name__}.")
    states, arrows = moves(model)
    count = len(states.live)
    ax = plot_style.axes(ax, (min(max(6.0, 1.7 * count), 16.0), 3.8))
    boxes = [_box(ax, (number, 0), states.labels[number], "#DCECF7") for number in range(count)]
    dead = _box(ax, ((count - 1) / 2, -1), "dead", "#E5E5E5")
    for number, box in enumerate(boxes):
        ends = {"patchA": box, "patchB": dead}
        ax.annotate("", ((count - 1) / 2, -1), (number, 0), arrowprops=_arrow(plot_style.GREY, ":") | ends)
    labelled = count <= _MOST_LABELLED and len(set(arrows.values())) > 1
    for (start, end), label in arrows.items():
        span = 0.34 + 0.4 * (abs(end - start) - 1) / max(count - 2, 1)
        height = 0.48 if start == end else span if end > start else -0.1 - span / 2
        _arc(ax, start, end, height, label if labelled else "", plot_style.COLOURS[0], "-")
    births = model.population.births if model.population else {}
    for number, state in enumerate(states.live):
        if young := births.get(state["state"]):
            label = f"{young:g} female young" if isinstance(young, int | float) else "female young"
            own = {name: state[name] for name in states.factors if name == model.population.colonies}  # type: ignore[union-attr]
            _arc(ax, number, states.live.index(states.live[0] | own), -0.65, label, plot_style.COLOURS[1], "--")
    keys = [("Survives the year", plot_style.COLOURS[0], "-"), ("Dies", plot_style.GREY, ":")]
    for label, colour, line in keys + [("Births", plot_style.COLOURS[1], "--")] * bool(births):
        ax.plot([], [], line, color=colour, label=label)
    ax.set(xlim=(-0.6, count - 0.4), ylim=(-1.35, 0.85))
    ax.set_axis_off()
    ax.set_title(plot_style.text(f"A year in {model.name}"), loc="left", fontsize="medium")
    ax.legend(frameon=False, fontsize="small", loc="lower center", ncols=3, borderaxespad=0)
    return ax


def _box(ax: Any, place: tuple[float, float], label: str, colour: str) -> Any:
    box = {"boxstyle": "round,pad=0.5", "facecolor": colour, "edgecolor": plot_style.GREY}
    return ax.text(
        *place, plot_style.text(fill(label, 14)), ha="center", va="center", bbox=box, zorder=4
    ).get_bbox_patch()


def _arrow(colour: str, line: str) -> dict[str, Any]:
    return {"arrowstyle": "-|>", "color": colour, "linestyle": line, "mutation_scale": 14}


def _arc(ax: Any, start: int, end: int, height: float, label: str, colour: str, line: str) -> None:
    """An arrow from one box to another or to itself, which rises to `height` and carries its label there."""
    from matplotlib.patches import FancyArrowPatch
    from matplotlib.path import Path

    edge, way = 0.13 if height > 0 else -0.13, 1 if end >= start else -1
    inset, lean = (-0.04, -0.16) if start == end else (0.14 if abs(height) < 0.6 else 0.07, 0.1)
    first, last, top = start + way * inset, end - way * inset, edge + (height - edge) * 4 / 3
    points = [(first, edge), (first + way * lean, top), (last - way * lean, top), (last, edge)]
    ax.add_patch(FancyArrowPatch(path=Path(points, [Path.MOVETO, *[Path.CURVE4] * 3]), **_arrow(colour, line)))
    if label:
        blank = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        ax.text(
            (start + end) / 2, height, plot_style.text(label), ha="center", va="center", fontsize="small", bbox=blank
        )
