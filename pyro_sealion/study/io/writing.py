"""Writing a study, so that reading it back gives the same study."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd

from pyro_sealion._support.files import replacing_together
from pyro_sealion._support.wording import abridged
from pyro_sealion.study.cleaning.codes import UNSEEN
from pyro_sealion.study.io.reading import ABOUT
from pyro_sealion.study.io.sources import SUFFIXES, table_names
from pyro_sealion.study.io.text import FORMULA_START
from pyro_sealion.study.io.workbook import workbook_bytes
from pyro_sealion.study.parsing import name_key
from pyro_sealion.study.study import Study


def csv_bytes(frame: pd.DataFrame, simulated: bool = False, caution: str = "") -> bytes:
    """A table as CSV, without its index, in which no text can run as a spreadsheet formula. Cautions make a `note`."""
    if note := "; ".join(filter(None, ["simulated data" * bool(simulated), caution])):
        frame = frame.assign(note=note)
    start = re.compile(rf"^(?=\s*{FORMULA_START})")

    def guarded(cell: object) -> object:
        return start.sub("'", cell) if isinstance(cell, str) else cell

    frame = frame.assign(
        **{str(name): column.map(guarded) for name, column in frame.items() if column.dtype.kind == "O"}
    )
    text = frame.rename(columns=guarded).to_csv(index=False, lineterminator="\n")
    return text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel needs the mark to recognise UTF-8


def write_files(contents: Mapping[Path, bytes], force: bool) -> None:
    """Write every file in full before any takes its name, so that a failure leaves the old ones as they were."""
    with replacing_together(list(contents), force) as drafts:
        for draft, content in zip(drafts, contents.values(), strict=True):
            draft.write_bytes(content)


def write_study(study: Study, path: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write a folder of CSV files, or an Excel workbook if `path` ends in .xlsx. `force` replaces an earlier study.

    >>> import tempfile
    >>> from pyro_sealion import datasets, read_study
    >>> study = datasets.auckland_published()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_study(study, folder)
    ...     read_study(folder) == study
    True
    """
    path = Path(path).expanduser()
    write_files(study_files(study, path), force)


def study_files(study: Study, path: Path) -> dict[Path, bytes]:
    """The contents of each file that `write_study` would write."""
    looks_unseen = study.sightings is not None and study.sightings["status"].isin(UNSEEN).any()
    if path.suffix.lower() == ".xlsx":
        about = [("simulated", study.simulated), ("description", study.description or None)]
        about += [("unseen", "none")] * bool(looks_unseen)
        sheets = study.tables | {ABOUT: pd.DataFrame(about, columns=["setting", "value"])}
        return {path: workbook_bytes(sheets)}
    if path.suffix.lower() in SUFFIXES:
        raise ValueError(f"A study is several tables, so {path.name} cannot hold it. Name a folder or an .xlsx file.")
    description = json.dumps(study.description, ensure_ascii=False).replace("\x7f", "")
    toml = f"simulated = {json.dumps(study.simulated)}\ndescription = {description}\n"
    contents = {path / f"{name}.csv": csv_bytes(frame) for name, frame in study.tables.items()}
    contents[path / f"{ABOUT}.toml"] = (toml + "unseen = []\n" * bool(looks_unseen)).encode()
    # A table of an earlier study would be read back as part of this one.
    stale = [
        file
        for file in (path.iterdir() if path.is_dir() else ())
        if name_key(file.stem) in (*table_names(), *study.tables)
        and file.suffix.lower() in SUFFIXES
        and file not in contents
    ]
    if stale:
        raise FileExistsError(
            f"{abridged(stale)} would be read back with this study. Move it away, or choose another folder."
        )
    return contents
