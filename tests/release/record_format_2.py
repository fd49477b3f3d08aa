"""Write format_2/, small saved fits of simulated studies in that format, and the numbers that they give.

This must be run with a package that writes version 2:

    PYTHONPATH=tests python tests/release/record_format_2.py
"""

import json
import warnings

from release import record_second, saved

import pyro_sealion as sl
from pyro_sealion.inference.results.storage import VERSION


def main():
    assert VERSION == 2
    saved.FORMAT_2.mkdir(exist_ok=True)
    warnings.simplefilter("ignore", sl.FitWarning)  # the fits are too short to be good
    cases, expected = record_second.fits(), {}
    for name in ("map_spline", "mle_closed_respelt"):
        model, study, settings = cases[name]
        fit = sl.fit(model, study, progress=False, **settings)
        fit.save(saved.FORMAT_2 / f"{name}_2.nc")
        expected[f"{name}_2"] = {"facts": saved.facts(fit), "numbers": saved.numbers(fit)}
    (saved.FORMAT_2 / "expected.json").write_text(json.dumps(expected, indent=1, default=float) + "\n")


if __name__ == "__main__":
    main()
