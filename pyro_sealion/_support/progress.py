"""Progress: a bar in a terminal or a notebook, and a few lines in a log."""

import sys
from typing import Any

from tqdm import auto, tqdm

_FIRST_GAP, _LONGEST_GAP = 5.0, 600.0  # seconds between lines, doubling from the one to the other


class _Lines(tqdm):
    _due = 0.0

    def display(self, msg: str | None = None, pos: int | None = None) -> bool:
        if msg is None and (elapsed := self.format_dict["elapsed"]) >= self._due:
            self._due = elapsed + min(max(elapsed, _FIRST_GAP), _LONGEST_GAP)
            print(str(self).strip() if self.n or self.total else f"{self.desc}...", file=self.fp, flush=True)
        return False  # there is no bar to clear


def progress_bar(*arguments: Any, **options: Any) -> tqdm:
    """What `tqdm` makes of these arguments."""
    if "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty()):
        return auto.tqdm(*arguments, **options)
    done = "{n_fmt}" if not arguments and "total" not in options else "{percentage:.0f}%"
    return _Lines(*arguments, **options | {"leave": False, "bar_format": f"{{desc}} {done}, {{elapsed}}"})
