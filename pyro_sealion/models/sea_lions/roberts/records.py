"""How `roberts` reads a study's statuses, marks and tables."""

from collections.abc import Iterator, Mapping, Sequence

from pyro_sealion._support.diagnostics import Diagnostic, note, warning
from pyro_sealion._support.messages import Message, Setting
from pyro_sealion._support.wording import listing
from pyro_sealion.engine.core.setup import Encodable, Setup
from pyro_sealion.engine.rates.formulas import Formula
from pyro_sealion.engine.rates.formulas.syntax import parse
from pyro_sealion.models.problems import name_rows, raise_any
from pyro_sealion.models.sea_lions import statuses
from pyro_sealion.models.sea_lions.statuses import FIRST_BREEDING
from pyro_sealion.study import Study, normalise_label
from pyro_sealion.study.schema import STATUSES

MATURE = 8
CLASSES = ("immature", "nonbreeder", "breeder")
COMPOSITE = {"unknown": CLASSES, "adult": ("nonbreeder", "breeder"), "alone": ("immature", "nonbreeder")}


def prepare(
    study: Study,
    partition: str,
    composite: Mapping[str, Sequence[str]],
    tables: Sequence[str],
    design: Study | None = None,
) -> Study:
    """The study, checked, with its statuses in the partition's terms. `tables` are those that the model fits.

    The words mean what they do in the `design`, the fitted study, since a part of it may not show how they are used.
    """
    problems = [_missing_table(table) for table in tables if table not in study.tables]
    if study.animals is None:
        raise_any(problems)
        return study
    animals, seen = study.animals, statuses.with_ages(study)
    status, age, phantom = seen["status"], seen["age"], seen["mark"] == "phantom"
    problems += statuses.check_histories(
        study,
        statuses=[*STATUSES, *map(normalise_label, composite), *["1"] * (partition == "III")],
        marks=statuses.MARKS if "mark" in animals else None,
        breeders=() if partition == "III" else ("breeder",),
    )
    problems += statuses.check_phantoms(study)
    if partition != "III":
        message = (
            f"{{id}} is 'immature' in {{year}}, at age {{age:g}}, but from {MATURE} all count as mature. Write "
            "'nonbreeder', or correct her cohort."
        )
        problems += name_rows(study, "sightings", seen[(status == "immature") & (age >= MATURE)], message)
        problems += statuses.check_adults(study, CLASSES)
    if partition == "II" and "tags" not in seen and not seen["at_marking"].all():
        problems.append("Partition II learns tag loss from the tags seen. Add a `tags` column to sightings.")
    raise_any(problems)

    without_pup, maturing = status.isin(["immature", "nonbreeder"]), age.between(FIRST_BREEDING, MATURE, "left")
    status = status.mask((age < FIRST_BREEDING) & without_pup, "immature")
    if partition == "II":
        status = status.mask((age >= FIRST_BREEDING) & without_pup, "nonbreeder")
    elif partition == "I":
        usage = seen if design is None else statuses.with_ages(design)
        if not (usage["age"].between(FIRST_BREEDING, MATURE, "left") & (usage["status"] == "immature")).any():
            # This study calls everyone from age 4 without a pup a nonbreeder, whether or not she ever had one.
            status = status.mask(maturing & without_pup & ~seen["at_marking"], "alone")
        status = status.mask((age < FIRST_BREEDING + 1) & without_pup & seen["at_marking"], "immature")
    sightings = study.sightings.assign(status=status)[~(phantom & (status == "dead"))]
    changed = {} if sightings.equals(study.sightings) else {"sightings": sightings}
    if "mark" not in animals:
        changed["animals"] = animals.assign(mark="tag")
    return study.replace(**changed) if changed else study


def _missing_table(table: str) -> str:
    """Each table has a setting of the same name, which turns it off."""
    turn_off = Setting(table, "False", verb="set")
    return Message(f"This model fits the study's {table}, but it has none. Add that table, or ", turn_off, ".")


def _sets_phantoms_apart(rate: Encodable, setup: Setup) -> bool:
    if not (isinstance(rate, Formula) and "mark" in rate.variables and setup.covers(rate)):
        return False
    rows = setup.frame(rate).query("mark == 'phantom'")
    factors = [factor for factor in parse(rate.text).factors if "mark" in factor.variables and len(rows)]
    return any(list(factor(rows)) != list(factor(rows.assign(mark="tag"))) for factor in factors)


def remarks(setup: Setup, partition: str, phantoms: bool, run: int | None) -> Iterator[Diagnostic]:
    """What the model does with this study that a user might not expect."""
    study, marks = setup.study, setup.study.animals["mark"]
    if run is not None and (study.sightings["year"][~statuses.with_ages(study)["at_marking"]] < 1999).any():
        problem = f"Run {run} pools the years before 1999, but this study has resightings then."
        yield note("years_pooled", problem, "Omit `run` to part them.")
    if not phantoms and (count := (marks == "phantom").sum()):
        text = f"The {count} phantoms are left out, so first-year survival is that of pups alive at tagging."
        yield note("animals_left_out", text, quantities=["mark"])
    if phantoms and (apart := [rate.name for rate in setup.model.rates if _sets_phantoms_apart(rate, setup)]):
        yield warning(
            "phantoms",
            f"{listing(apart)} gives phantoms a value apart from tagged pups, so their deaths hardly count and pup "
            "survival is too high.",
            "Single out the other marks, as in I(mark == 'brand').",
            apart,
        )
    if count := marks.isin(["brand", "chip"]).sum():
        text = (
            f"{count} animals have a brand or chip, which the report left out. Here they keep their marks and, unless "
            "a rate reads `mark`, share the rates of tagged animals."
        )
        yield note("permanent_marks", text, quantities=["mark"])
    if partition == "I":
        seen = statuses.with_ages(study)
        recorded = set(seen["status"][seen["age"].between(FIRST_BREEDING, MATURE, "left") & ~seen["at_marking"]])
        if "alone" in recorded and not recorded & {"immature", "nonbreeder"}:
            text = "No one aged 4 to 7 is recorded as 'immature', so 'nonbreeder' at those ages is read as either."
            yield note("ambiguous_status", text, quantities=["status"])
    if partition != "II" and (marks == "tag").any():
        problem = "An animal that loses her tags counts as dead, so survival is understated."
        yield note("tag_loss_ignored", problem, "Partition II corrects that.", ["survival"])
