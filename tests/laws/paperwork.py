"""The ways in which a team hands over its notebook. Each gives tables or text, and nothing comes from the package."""

import numpy as np
import pandas as pd
from laws.field import MORPHS


def statuses(notebook):
    """What is written of each encounter."""
    log, field = notebook.log, notebook.field
    if field.marks_young:
        alive = np.where(log["trip"] == log.groupby("id")["trip"].transform("min"), "pup", "unknown")
    else:
        alive = log["site"] if field.moving else "1"
    return np.where(log["dead"], "dead", alive)


def dated_log(notebook):
    log = notebook.log
    return pd.DataFrame({"id": log["id"], "date": log["date"].map(str), "status": statuses(notebook)})


def ringing_sheet(notebook):
    """A row an animal, with the first day of the trip on which it was kept, if it was."""
    log, trips = notebook.log, notebook.field.trips
    sheet = log.drop_duplicates("id").set_index("id")
    kept = log[log["kept"]].drop_duplicates("id").set_index("id")["trip"]
    columns = {"removed": kept.map(lambda trip: str(trips[trip]))} if len(kept) else {}
    if notebook.field.marks_young:
        columns |= {"cohort": sheet["date"].map(str), "mark": "brand"}
    return sheet[["morph", "plot"]].assign(**columns).reset_index()


def effort_by_year(field):
    """The nights of work in each calendar year, with 0 for a year without a trip."""
    worked = [trip.year for trip in field.trips]
    years = range(worked[0], worked[-1] + 1)
    return pd.DataFrame({"year": years, "effort": [field.nights * worked.count(year) for year in years]})


def food_table(field):
    return pd.DataFrame({"year": list(field.food), "food": list(field.food.values())})


def history_cells(notebook):
    """[animal, survey] statuses, with 0 for not seen, and a dot where the animal's plot was not visited."""
    log, field = notebook.log, notebook.field
    plots = log.drop_duplicates("id").set_index("id")["plot"]
    cells = np.full((len(plots), len(field.trips), field.nights), "0", object)
    for place, trip in field.unvisited:
        cells[(plots == place).to_numpy(), trip] = "."
    cells[plots.index.get_indexer(log["id"]), log["trip"], log["night"]] = statuses(notebook)
    return pd.DataFrame(cells.reshape(len(plots), -1), plots.index)


def wide_histories(notebook, headers):
    """A row an animal and a column a survey, given a header for each trip. An animal that was kept has `freq` -1."""
    nights, sheet = notebook.field.nights, ringing_sheet(notebook).set_index("id")
    names = [f"{header}_{night + 1}" if nights > 1 else str(header) for header in headers for night in range(nights)]
    if "removed" in sheet:
        sheet["freq"] = np.where(sheet.pop("removed").notna(), -1, 1)
    return history_cells(notebook).set_axis(names, axis=1).join(sheet).reset_index()


def mark_file(notebook, letters):
    """The text of an .inp file with a frequency for each morph, given a letter for each live status.

    With deaths it has live-dead pairs, in which a death stands beside the trip before it.
    """
    cells, sheet = history_cells(notebook), ringing_sheet(notebook).set_index("id")
    signs = cells.replace(letters | {"dead": "0"}).to_numpy()
    if notebook.field.recovery:
        died = np.where(cells.to_numpy()[:, 1:] == "dead", "1", "0")
        censored = notebook.field.tracks & (cells.to_numpy()[:, 1:] == "0")
        signs = np.stack([np.where(censored, "0", signs[:, :-1]), died], -1).reshape(len(cells), -1)
    lines = []
    for history, (name, animal) in zip(signs, sheet.iterrows(), strict=True):
        count = -1 if pd.notna(animal.get("removed")) else 1
        counts = " ".join(str(count * (animal["morph"] == morph)) for morph in MORPHS)
        if set(history) - {"0", "."}:
            lines.append(f"/* {name} */ {''.join(history)} {counts};")
    return "\n".join(lines)
