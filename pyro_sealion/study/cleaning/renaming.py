"""The setting `columns`: a user's names for our columns, for all tables or for one."""

from collections.abc import Mapping

from pyro_sealion._wording import did_you_mean
from pyro_sealion.study import parsing
from pyro_sealion.study.errors import StudyError
from pyro_sealion.study.options import Options
from pyro_sealion.study.table import SourceTable


def renaming_for(name: str, options: Options) -> dict[str, str]:
    columns = options.columns or {}
    own = columns.get(name)
    return {old: new for old, new in columns.items() if isinstance(new, str)} | (
        dict(own) if isinstance(own, Mapping) else {}
    )


def renamed(tables: Mapping[str, SourceTable], options: Options) -> dict[str, SourceTable]:
    """Apply `columns`, and refuse a name that no table has: a column left unmapped would be ignored in silence."""
    problems = []
    for entry, value in (options.columns or {}).items():
        scope = [table for name, table in tables.items() if isinstance(value, str) or name == entry]
        present = [parsing.text(column) for table in scope for column in table.frame.columns]
        problems += [
            f"columns= names {old!r}, which is not a column of the study.{did_you_mean(old, present)} "
            'Map your names to ours, as in {"AnimalID": "id"}.'
            for old in ([entry] if isinstance(value, str) else value)
            if parsing.name_key(old) not in map(parsing.name_key, present)
        ]
    if problems:
        raise StudyError(problems)
    return {name: table.named((), renaming_for(name, options)) for name, table in tables.items()}
