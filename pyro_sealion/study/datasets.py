"""Studies that ship with the package. Their sources are in data/README.md."""

from pyro_sealion.study.bundled import bundled
from pyro_sealion.study.reading import read_study
from pyro_sealion.study.study import Study

__all__ = ["auckland", "auckland_published"]


def auckland_published() -> Study:
    """Female New Zealand sea lions at the Auckland Islands: the real tables of Edwards & Roberts (2021), no histories.

    >>> auckland_published().years
    range(1990, 2020)
    """
    return read_study(bundled("data") / "auckland_published")


def auckland() -> Study:
    """The real Auckland Islands tables, with **simulated** histories for the real numbers of pups marked.

    >>> study = auckland()
    >>> len(study.animals), study.simulated
    (5143, True)
    """
    real = auckland_published().tables
    del real["resight_totals"]
    return read_study(bundled("data") / "auckland").replace(**real)
