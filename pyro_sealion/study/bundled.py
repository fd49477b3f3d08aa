"""Where the data and configs that ship with the package are."""

from pathlib import Path
from typing import Literal


def bundled(folder: Literal["data", "configs"]) -> Path:
    """The folder inside an installed wheel, or else at the top of a checkout."""
    package = Path(__file__).resolve().parents[1]
    in_wheel = package / "_bundled" / folder
    return in_wheel if in_wheel.is_dir() else package.parent / folder
