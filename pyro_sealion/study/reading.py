"""Reading a study from files."""

import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyro_sealion.study.errors import Findings, listing
from pyro_sealion.study.options import Options
from pyro_sealion.study.renaming import renamed
from pyro_sealion.study.schema import SCHEMAS
from pyro_sealion.study.study import Study, study_of
from pyro_sealion.study.table import Table


def read_study(source: str | Path, **settings: Any) -> Study:
    """Read a folder of CSV files."""
    folder, options, found = Path(source), Options.of(settings), Findings()
    names = [*SCHEMAS, *([] if (folder / "sightings.csv").exists() else ["histories"])]
    tables = {}
    for name in names:
        if (path := folder / f"{name}.csv").exists():
            frame = pd.read_csv(path, dtype=str, keep_default_na=False).replace(r"^'('*[=+@-])", r"\1", regex=True)
            tables[name] = Table(frame, path.name, np.arange(len(frame)) + 2, options)
    if unread := sorted(p.name for p in folder.iterdir() if p.stem not in (*tables, "study")):
        found.notes.append(f"Not read: {listing(unread)}.")
    about = tomllib.loads((folder / "study.toml").read_text()) if (folder / "study.toml").exists() else {}
    return study_of(renamed(tables, options), found, about.get("simulated", False), about.get("description", ""))
