"""The command that runs the whole evaluation, and the page that it writes."""

import importlib
import shlex
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

from blacklight.cli import main as blacklight

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"


@pytest.fixture
def scripts(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return [importlib.import_module(name) for name in ("plan", "page", "reproduce")]


def test_every_row_has_its_own_name_and_a_command_that_exists(scripts, tmp_path):
    plan, _, reproduce = scripts
    rows = reproduce.select(())
    assert len(rows) == sum(len(section.rows) for section in plan.SECTIONS)
    # A command keeps the help option of its first context, so that needs the program's own settings.
    root = click.Context(blacklight, **blacklight.context_settings)
    evaluate = blacklight.get_command(root, "evaluate")
    for section, row in rows.values():
        program, first, *words = shlex.split(section.command_of(row).replace("DATA", str(tmp_path)))
        if program == "python":
            assert (BENCHMARKS.parent / first).is_file()
        else:
            evaluate.get_command(root, words[0]).make_context(words[0], words[1:], parent=root)


def test_a_row_is_measured_once_and_again_when_its_command_changes(scripts, tmp_path, monkeypatch):
    plan, page, reproduce = scripts
    command = f"{plan.IMAGE} --epsilon 0.1 --max-queries 2000 --profile hardened --instances"

    def run(instances, *names):
        sections = [
            plan.Section("digits", "Digits", "Words.", plan.attacks("hsja", "nope"), f"{command} {instances}")
        ]
        for module in (page, reproduce):
            monkeypatch.setattr(module, "SECTIONS", sections)
        result = CliRunner().invoke(reproduce.main, [str(tmp_path / "data"), str(tmp_path / "out"), *names])
        return result, (tmp_path / "out/results.md").read_text()

    assert (
        CliRunner().invoke(blacklight, ["data", str(tmp_path / "data"), "mnist", "--offline"]).exit_code == 0
    )
    result, text = run(1, "digits/hsja")
    assert result.exit_code == 0
    assert "| `--attack hsja` | 1 of 1 |" in text and "1 of this section's 2 rows have not been run" in text
    result, again = run(1)
    assert (result.exit_code, again) == (1, text)
    assert "digits/nope failed" in result.stderr and "digits/hsja" not in result.stderr
    assert "| `--attack hsja` | 2 of 2 |" in run(2, "digits/hsja")[1]


def test_first_query_wins_are_counted_apart(scripts):
    result = {"instances": 20, "success_defended": 0.45, "first_query_wins": 7, "coverage": 0.914}
    assert scripts[1].wins(result) == "**2** + 7 (91%)"
    assert scripts[1].wins(result | {"success_defended": None, "detection_rate": 0.95}) == "19 detected (91%)"
