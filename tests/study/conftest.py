import pytest

from pyro_sealion import read_study

TABLES = {
    "sightings": "id,year,status,tags\n007,2000,pup,2\n007,2005,nonbreeder,1\nNA,2006,breeder,\nZoé,2003,dead,\n",
    "animals": "id,cohort,mark,mass\n007,2000,tag,12.5\nNA,2001,brand,11.25\nZoé,2001,chip,9.875\n",
    "effort": "year,effort\n2000,12.5\n2004,0\n",
    "census": "year,count,cv\n2000,1259.0,0.1\n2001,1342.5,0.12\n",
    "covariates": "year,pup_mass\n2000,-1.23\n2001,0.00\n2002,\n",
    "animal_years": "id,year,effort\n007,2003,0\nNA,2003,2.5\n",
    "tag_counts": "age,double,single,missing\n1,92,25,3\n8+,480,1213,750\n",
    "age_composition": "year,age,proportion,sample_size\n2000,4,0.25,200\n2000,5,0.75,200\n",
    "resight_totals": "year,mark,marked,resighted\n2000,tag,148,\n2001,chip,,12\n",
}


@pytest.fixture
def colony(tmp_path):
    """A folder with a small clean file for every table."""
    folder = tmp_path / "colony"
    folder.mkdir()
    for name, text in TABLES.items():
        (folder / f"{name}.csv").write_text(text, encoding="utf-8")
    return folder


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as one file."""

    def read(content, name="log.csv", **settings):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_study(tmp_path / name, **settings)

    return read
