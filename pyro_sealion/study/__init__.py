"""Studies: their tables, the readers and writers, and the checks that need no model."""

from pyro_sealion.study import datasets
from pyro_sealion.study.cells import normalise_label
from pyro_sealion.study.errors import StudyError
from pyro_sealion.study.mark_output import write_inp
from pyro_sealion.study.reading import read_study
from pyro_sealion.study.study import Study
from pyro_sealion.study.writing import write_study

__all__ = ["Study", "StudyError", "datasets", "normalise_label", "read_study", "write_inp", "write_study"]
