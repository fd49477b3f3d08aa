"""Studies that ship with the package. Their sources are in data/README.md."""

from pyro_sealion.study.bundled import bundled
from pyro_sealion.study.io.reading import read_study
from pyro_sealion.study.study import Study

__all__ = [
    "auckland",
    "auckland_published",
    "dundas",
    "gilbert_chilvers",
    "mackenzie",
    "recruitment",
    "sandy_bay",
    "sandy_bay_tags",
]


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


def sandy_bay() -> Study:
    """The real census, ages of breeders and phantoms of Roberts et al. (2014), with **simulated** histories.

    >>> study = sandy_bay()
    >>> len(study.animals), len(study.census), study.simulated
    (3902, 22, True)
    """
    return read_study(bundled("data") / "sandy_bay")


def sandy_bay_tags() -> Study:
    """`sandy_bay`, with histories **simulated** under tag loss and the tags seen at each sighting.

    >>> list(sandy_bay_tags().sightings)
    ['id', 'year', 'status', 'tags']
    """
    real = sandy_bay()
    study = read_study(bundled("data") / "sandy_bay_tags")
    return study.replace(census=real.census, age_composition=real.age_composition)


def dundas() -> Study:
    """The real numbers tagged and phantoms at Dundas Island in Roberts et al. (2014), with **simulated** histories.

    >>> len(dundas().animals)
    3701
    """
    return read_study(bundled("data") / "dundas")


def recruitment() -> Study:
    """**Simulated** histories for 259 female California sea lions branded as pups in 1991.

    >>> recruitment().years
    range(1991, 2009)
    """
    return read_study(bundled("data") / "recruitment")


def mackenzie() -> Study:
    """**Simulated** days seen and tags counted for 2,133 females over 14 seasons, as in MacKenzie (2012).

    >>> list(mackenzie().sightings)
    ['id', 'year', 'status', 'tags', 'days_seen']
    """
    return read_study(bundled("data") / "mackenzie")


def gilbert_chilvers() -> Study:
    """Counts of behaviour for 2,274 cows, **simulated** from the estimates of Gilbert & Chilvers (2008).

    >>> len(gilbert_chilvers().animals)
    2274
    """
    return read_study(bundled("data") / "gilbert_chilvers")
