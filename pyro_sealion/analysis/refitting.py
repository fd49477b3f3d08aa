"""Many fits: where they run, what happens when one fails, and the folder from which they resume."""

import hashlib
import json
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from pyro_sealion import __version__
from pyro_sealion._support.diagnostics import Diagnostic, as_diagnostics, warn, warning, warnings_in
from pyro_sealion._support.files import replacing
from pyro_sealion.engine import Model
from pyro_sealion.engine.declaration import Declaration
from pyro_sealion.inference import Fit, FitWarning, load, refit
from pyro_sealion.inference.results.draws import require_fit
from pyro_sealion.inference.results.storage import plain
from pyro_sealion.inference.settings import resolve
from pyro_sealion.inference.workers import Failure, run_tasks
from pyro_sealion.study import Study

Folder = str | os.PathLike[str] | None
TaskResult = dict[str, Any]  # plain data, but for a `Fit` under "fit"
POINT = ("mle", "map")


def digest(*content: Any) -> str:
    return hashlib.sha256(json.dumps(plain(content)).encode()).hexdigest()[:20]


def model_digest(model: Declaration) -> str:
    return digest(str(model), model.recipe)


@dataclass(frozen=True)
class Refitter:
    """Fits as an earlier fit did, or with another method and settings. It is light enough to send with each task."""

    template: Fit

    @classmethod
    def like(cls, fit: Fit, method: str | None, settings: Mapping[str, Any]) -> Self:
        require_fit(fit)
        method = method or fit.method
        kept = fit.settings if method == fit.method else {name: fit.settings[name] for name in ("device", "compile")}
        settled = resolve(method, {**kept, **settings})
        return cls(replace(fit, _model=fit.model, method=method, _settings=settled, _groups={}))

    @classmethod
    def of(cls, model: Model, study: Study, method: str, seed: int, settings: Mapping[str, Any]) -> Self:
        return cls(Fit(model, study, method, seed, resolve(method, settings), {}, {}, {}))

    @property
    def identity(self) -> TaskResult:
        fit = self.template
        about = {"model": model_digest(fit.model), "study": fit.study.fingerprint}
        return about | {"method": fit.method, "settings": fit.settings, "fit's seed": fit.seed}

    def __call__(self, model: Model | None = None, study: Study | None = None, seed: int | None = None) -> Fit:
        fit = refit(self.template, model=model, study=study, seed=seed)
        if fit.method in POINT and not fit.diagnostics["converged"]:
            raise RuntimeError("the optimiser stopped before it reached an optimum")
        return fit


@dataclass(frozen=True)
class Job:
    """Some tasks' place to run, and their folder. `identity` is whatever must match for the folder to be used again."""

    identity: TaskResult
    out: Folder
    workers: int | None
    executor: Executor | None
    progress: bool

    def run(
        self,
        function: Callable[[Any], TaskResult],
        tasks: Mapping[str, Any],
        description: str,
        model_of: Callable[[Any], Model] | None = None,
    ) -> tuple[dict[str, TaskResult], dict[str, str]]:
        """The record of each task that succeeds and the error of each that fails, by key. Keys name the files."""
        folder = self._folder()
        done: dict[str, TaskResult | Failure] = {}
        for key, task in tasks.items():
            if folder is not None and (record := _read(folder, key, model_of and model_of(task))) is not None:
                done[key] = record
        waiting = [key for key in tasks if key not in done]

        def keep(position: int, result: TaskResult | Failure) -> None:
            done[waiting[position]] = result
            if folder is not None and not isinstance(result, Failure):
                _write(folder, waiting[position], result)

        run_tasks(
            partial(_quietly, function),
            [tasks[key] for key in waiting],
            workers=self.workers,
            executor=self.executor,
            progress=self.progress and bool(waiting),
            description=description + (f" ({len(done)} resumed)" if done else ""),
            on_result=keep,
        )
        results = [(key, done[key]) for key in tasks]
        failures = {key: result.message for key, result in results if isinstance(result, Failure)}
        return {key: result for key, result in results if not isinstance(result, Failure)}, failures

    def fits(
        self,
        refitter: Refitter,
        cases: Mapping[Any, tuple[Model, Study]],
        description: str,
        measure: Callable[[Fit], TaskResult] | None = None,
    ) -> tuple[dict[Any, TaskResult], dict[Any, str]]:
        """`run` for some models and studies. A record holds the "fit", and whatever `measure` gives for it."""
        keys = {name: digest(str(name), model_digest(m), study.fingerprint) for name, (m, study) in cases.items()}
        tasks = {keys[name]: case for name, case in cases.items()}
        records, failures = self.run(partial(_measured, refitter, measure), tasks, description, lambda case: case[0])
        return (
            {name: records[key] for name, key in keys.items() if key in records},
            {name: failures[key] for name, key in keys.items() if key in failures},
        )

    def _folder(self) -> Path | None:
        if self.out is None:
            return None
        folder, identity = Path(self.out).expanduser(), plain(self.identity | {"version": __version__})
        if (path := folder / "job.json").exists():
            if (earlier := _parsed(path)) is None:
                raise ValueError(f"{path} is damaged, so its folder cannot be resumed. Give another folder.")
            if changed := [name for name, value in identity.items() if earlier.get(name) != value]:
                raise ValueError(
                    f"{folder} holds another job: its {', '.join(changed)} differed. "
                    "Repeat that job's call to resume it, or give another folder."
                )
        elif folder.exists() and any(not each.name.startswith(".") for each in folder.iterdir()):
            raise FileExistsError(f"{folder} holds other files. Give an empty or new folder for the refits.")
        else:
            _write(folder, "job", identity)
        return folder


def _quietly(function: Callable[[Any], TaskResult], task: Any) -> TaskResult:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # a study's warnings, which its first reading gave
        return function(task)


def _measured(refitter: Refitter, measure: Callable[[Fit], TaskResult] | None, case: tuple[Model, Study]) -> TaskResult:
    fit = refitter(*case)
    return {"fit": fit, **(measure(fit) if measure else {})}


def _write(folder: Path, key: str, record: TaskResult) -> None:
    if "fit" in record:
        record["fit"].save(folder / f"{key}.nc")
    with replacing(folder / f"{key}.json") as path:  # last, as it marks the task done
        path.write_text(json.dumps(plain({name: value for name, value in record.items() if name != "fit"})))


def _parsed(path: Path) -> TaskResult | None:
    try:
        record = json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None
    return record if isinstance(record, dict) else None


def _read(folder: Path, key: str, model: Model | None) -> TaskResult | None:
    """A finished task's record. One that is damaged, or whose model's own code has changed, is run again."""
    if (record := _parsed(folder / f"{key}.json")) is None or model is None:
        return record
    try:
        return record | {"fit": load(folder / f"{key}.nc", None if model.recipe else model)}
    except (FileNotFoundError, ValueError):
        return None


def reported(failures: Mapping[Any, str], succeeded: int, what: str) -> list[Diagnostic]:
    """Warn of any failures, and return the same warning for the result. With no success there is no result."""
    if not failures:
        return []
    reason = Counter(failures.values()).most_common(1)[0][0]
    if not succeeded:
        raise RuntimeError(f"All {len(failures)} {what} failed. The commonest reason: " + reason)
    lead = f"{len(failures)} of {len(failures) + succeeded} {what} failed and are left out; see `failures`. "
    failed = warning("failed_refits", lead + "The commonest reason: " + reason)
    warn(failed, FitWarning)
    return [failed]


def warnings_to_record(remarks: Iterable[Diagnostic]) -> list[dict[str, Any]]:
    """The warnings among some remarks as plain data, for a task's record."""
    return [each.to_plain() for each in warnings_in(remarks)]


def recorded_warnings(record: TaskResult, key: str = "warnings") -> list[Diagnostic]:
    """The warnings in a task's record. A folder from an earlier release holds them as bare text."""
    return as_diagnostics(record[key], "warning")


def refit_warnings(each: Iterable[list[Diagnostic]], what: str) -> list[Diagnostic]:
    """One warning for all the refits that gave warnings of their own, with the first as an example."""
    every = list(each)
    if not (warned := [messages for messages in every if messages]):
        return []
    example = warned[0][0].after(f"{len(warned)} of {len(every)} {what} gave warnings, such as: ")
    return [warning("refit_warnings", example.problem, example.remedy, example.quantities)]
