"""A model too large to fit is refused before any work, with its size and the term to blame."""

import numpy as np
import pandas as pd
import pytest

import pyro_sealion as sl
from pyro_sealion import compiler

cjs = sl.models.cjs


@pytest.fixture(scope="module")
def study():
    """Simulated: 2,500 animals, each with a mass of its own."""
    ids = np.arange(2500)
    return sl.Study(
        sightings=pd.DataFrame({"id": [*ids, *ids[::2]], "year": [2000] * 2500 + [2002] * 1250}),
        animals=pd.DataFrame({"id": ids, "mass": ids / 100, "nest": ids, "sex": np.resize(["f", "f", "m"], 2500)}),
        effort=pd.DataFrame({"year": [2000, 2001, 2002], "effort": 1}),
        simulated=True,
    )


@pytest.mark.parametrize(
    ("formula", "settings", "words"),
    [
        ("~ C(id)", {"method": "mle"}, r"2,501 parameters, of which 2,500 are 'survival', from survival ~ C\(id\)"),
        ("~ C(mass) * C(year)", {"method": "map"}, r"5,001 parameters.* ~ C\(mass\) \* C\(year\)"),
        ("~ C(nest) + sex", {"method": "nuts"}, r"up to 2,502 parameters, of which 2,500 come from nest"),
        ("~ C(id)", {"method": "svi", "guide": "full_rank"}, "2,501 parameters.* use 'low_rank'"),
        ("~ C(id)", {"method": "nuts", "draws": 10_000}, "23,990 draws of them in all, not 40,000"),
    ],
)
def test_a_model_too_large_is_refused_before_it_is_compiled(study, formula, settings, words, monkeypatch):
    monkeypatch.delattr(compiler, "compile_function")
    with pytest.raises(ValueError, match=f"too large to fit.*{words}"):
        sl.fit(cjs(formula), study, progress=False, **settings)


@pytest.mark.parametrize(
    ("formula", "count"),
    [
        (" * ".join(f"I(mass > {n})" for n in range(20)), "1,048,575"),
        ("(" + " + ".join(f"x{n}" for n in range(30)) + ")^4", "31,930"),
        (":".join(f"(a{n} + b{n})" for n in range(12)), "4,096"),
        ("(" + " * ".join(f"x{n}" for n in range(12)) + " | year)", "4,095"),
    ],
    ids=["crossed", "power", "products", "slopes"],
)
def test_a_formula_of_too_many_terms_is_refused_before_it_is_expanded(formula, count):
    with pytest.raises(ValueError, match=f"too large to fit: crossing makes up to {count} terms"):
        cjs(f"~ {formula}")


def test_a_long_formula_of_few_terms_is_read():
    assert cjs("~ (" + " + ".join(f"x{n}" for n in range(12)) + ")^2 - 1 + a * b:c").rate("survival").reads
