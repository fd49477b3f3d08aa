"""Studies: their tables, the readers and writers, and the checks that need no model."""

from pyro_sealion.study.errors import StudyError
from pyro_sealion.study.io.mark_output import write_inp
from pyro_sealion.study.io.reading import read_study
from pyro_sealion.study.io.writing import write_study
from pyro_sealion.study.parsing import normalise_label
from pyro_sealion.study.study import Study

__all__ = ["Study", "StudyError", "normalise_label", "read_study", "write_inp", "write_study"]
