"""Writing a study to files."""

import json
from pathlib import Path

from pyro_sealion.study.study import Study


def write_study(study: Study, path: str | Path) -> None:
    """Write a folder of CSV files."""
    folder = Path(path)
    folder.mkdir(parents=True, exist_ok=True)
    for name, frame in study.tables.items():
        frame.replace(r"^('*[=+@-])", r"'\1", regex=True).to_csv(folder / f"{name}.csv", index=False)
    about = f"simulated = {json.dumps(study.simulated)}\ndescription = {json.dumps(study.description)}\n"
    (folder / "study.toml").write_text(about)
