"""The package's own messages, as each command words them."""

import ast
import re
import shlex
import warnings
from pathlib import Path
from string import Formatter

import pandas as pd
import pytest

import pyro_sealion as sl
from pyro_sealion._support.diagnostics import warning
from pyro_sealion._support.messages import advice
from pyro_sealion.cli import _parser, main
from pyro_sealion.cli.config import STUDY_KEYS, read_assignment, settings_of_any_fit
from pyro_sealion.cli.messages import with_flags

COMMANDS = ["inspect x", "fit x --out y", "check x", "compare x", "validate x --out y", "project x --out y", "report x"]


def worded(message, command):
    return with_flags(message, _parser().parse_args(command.split()))


def trees():
    for path in sorted(Path(sl.__file__).parent.rglob("*.py")):
        yield path, ast.parse(path.read_text("utf-8"))


def calls_of(name, tree):
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call) and ast.unparse(node.func) == name]


class Anything:
    def __format__(self, style):
        return "X"

    def __repr__(self):
        return "X"


@pytest.fixture(scope="module")
def messages():
    made = []
    for _, tree in trees():
        for template, *values in (call.args for call in calls_of("advice", tree)):
            assert isinstance(template, ast.Constant), ast.unparse(template)
            assert sum(field is not None for _, field, *_ in Formatter().parse(template.value)) == len(values)
            made.append(advice(template.value, *[Anything()] * len(values)))
    return made


def test_every_setting_that_a_command_takes_is_marked():
    keys = "|".join({*STUDY_KEYS, *settings_of_any_fit(), "params", "force", "trend", "future", "c_hat"})
    unmarked = []
    for path, tree in trees():
        exempt = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
        exempt |= {call.args[0] for call in calls_of("advice", tree)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and node not in exempt and "cli" not in path.parts:
                outside_calls = re.sub(r"\w\([^)]*(\)|$)", "", str(node.value))
                if re.search(rf"[a-z,.;] ({keys})=", outside_calls):
                    unmarked.append(path.name)
    # These four name the argument of a function that has no command, a block, a formula, and a line of a MARK file.
    assert unmarked == ["cross_validation.py", "numbers.py", "syntax.py", "mark_output.py"]


def test_every_warning_is_raised_as_a_diagnostic():
    assert [path.name for path, tree in trees() if calls_of("warnings.warn", tree)] == ["diagnostics.py"]


def test_a_users_text_is_never_taken_for_a_setting():
    cell = "Try draws=30 or <seed=1> {}"
    assert worded(f"{cell}: " + advice("{} needs <draws=5>.", cell), "check x") == f"{cell}: {cell} needs --draws 5."


@pytest.mark.parametrize("command", COMMANDS)
def test_no_message_offers_an_option_that_would_be_refused(command, messages):
    assert len(messages) > 100
    own, fit = (_parser().parse_args(words.split()) for words in (command, "fit x --out y"))
    fit_keys = {*STUDY_KEYS, *settings_of_any_fit()}
    for message in messages:
        text = with_flags(message, own)
        passed_on = re.search(r"\(Give (.*) to sealion fit\.\)$", text)
        for_fit = passed_on[1].split(", ") if passed_on else []
        for flag in set(re.findall(r"--[a-z][a-z-]*", text)) - set(re.findall(r"--[a-z][a-z-]*", message)):
            assert flag[2:].replace("-", "_") in (fit if flag in for_fit else own), text
        for key in re.findall(r"--set '?(\w+)=", text):
            assert key in (fit_keys if "--set" in for_fit or "model" in own else STUDY_KEYS), text
        assert """'"'"'""" not in text or "X" in message, text


@pytest.mark.parametrize("value", ["'huggins'", '"~ 1"', "{'mature': 4}", "'true'", '"12-01"', "[0, '']", "False"])
def test_a_setting_can_be_pasted_into_a_shell(value):
    _, assignment = shlex.split(worded(advice("<unseen={}>", value), "inspect x"))
    assert read_assignment(assignment, "--set", "") == ("unseen", ast.literal_eval(value))


@pytest.mark.parametrize(
    ("python", "command", "flags"),
    [
        (
            warning("low_ess", "", advice("Try <draws=30>.")).from_fit("The fit warns:"),
            "check x",
            "The fit warns: Try --draws 30. (Give --draws to sealion fit.)",
        ),
        (advice("<Set groups=> to their number."), "inspect x", "Set groups, with --set, to their number."),
        (
            advice("Give it <intervals=[1,2]>."),
            "inspect x",
            "Give it --set 'intervals=[1,2]'. (Give --set to sealion fit.)",
        ),
        (advice("Add <prior=None>, or population=Population(...)."), "fit x --out y", None),
        (
            advice("Fit <fecundity=0.6> <population={{'mature': 4}}>.< sl.cohort_survival works for any model.|>"),
            "project x --out y",
            """Fit --set fecundity=0.6 --set 'population={"mature": 4}'. (Give --set to sealion fit.)""",
        ),
    ],
)
def test_advice_goes_to_the_command_that_can_take_it(python, command, flags):
    assert worded(python, command) == (flags or python)


def test_validate_takes_what_its_messages_ask_for(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    design = sl.Study(pd.DataFrame({"id": range(300), "year": [2000, 2001, 2003] * 100}))
    study = sl.simulate(sl.models.cjs(), design, {"survival": 0.8, "detection": 0.6})
    sl.fit(sl.models.cjs(), study, "mle", progress=False).save("fit.nc")
    command = shlex.split("validate . --out v --replicates 2 --workers 1 --simulate-with tags=1")
    command += ["--simulate-with", "tag_loss=~ 1"]
    assert main(command) == 2
    assert "Give it in --params." in capsys.readouterr().err
    Path("true.toml").write_text("tag_loss = 0.5")
    assert main([*command, "--params", "true.toml"]) == 0
    assert pd.read_csv("v/validation.csv", index_col=0)["bias"]["survival"] < -0.2


def test_a_warning_is_shown_once(monkeypatch, capsys):
    def run(arguments):
        for _ in range(3):
            with warnings.catch_warnings():  # as plotting does, which makes Python forget what it has shown
                warnings.warn("No font.", stacklevel=1)
        return 0

    monkeypatch.setattr("pyro_sealion.cli.commands.report.run", run)
    with warnings.catch_warnings():
        warnings.simplefilter("default")
        assert main(["report", "x"]) == 0
    assert capsys.readouterr().err == "Warning: No font.\n"
