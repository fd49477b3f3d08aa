"""Parts of a study, made as a user would."""

import pandas as pd


def some(study, chosen):
    ids = study.animals["id"][chosen]
    return study.replace(
        **{name: table[table["id"].isin(ids)] for name, table in study.tables.items() if "id" in table}
    )


def until(study, last):
    early = some(study, study.animals["marked"] <= last)
    return early.replace(
        sightings=early.sightings.query("year <= @last"),
        effort=pd.DataFrame({"year": [last], "effort": [1.0]}),
    )
