"""What --help shows."""

import re

import pytest
import typer
from typer.testing import CliRunner

from mtdg_stream.cli.app import app

CLI = typer.main.get_command(app)
COMMANDS = {name: command for name, command in CLI.commands.items() if name != "state"}
COMMANDS |= {f"state {name}": command for name, command in CLI.commands["state"].commands.items()}


def help_of(name=""):
    return CliRunner().invoke(app, [*name.split(), "--help"], prog_name="mtdg").output


def test_every_command_is_listed_under_a_heading():
    text = help_of()
    assert re.findall(r"^(\w[\w ]*):$", text, re.M) == ["Options", "Try it", "Your files", "Live", "Upkeep"]
    assert sorted(re.findall(r"^  ([a-z]+)  ", text, re.M)) == sorted(CLI.commands)


@pytest.mark.parametrize("name", COMMANDS)
def test_help_has_every_flag_whole_and_ends_with_an_example(name):
    text = help_of(name)
    for parameter in COMMANDS[name].params:
        if parameter.param_type_name == "option" and not parameter.hidden:
            assert len(re.findall(rf"^  (-\w, )?{max(parameter.opts, key=len)} ", text, re.M)) == 1
            assert "".join(parameter.help.split()) in "".join(text.split())
    assert re.search(rf"\nExamples?:\n(  mtdg {name}\b.*\n)+\Z", text)


@pytest.mark.parametrize("name", ["serve", "replay"])
def test_long_lists_of_flags_are_grouped(name):
    text = help_of(name)
    assert "\nModel:\n  --model " in text and ("[CONFIG]" in text) == (name == "serve")
    assert re.findall(r"--[a-z-]+", text.split("\nOptions:\n")[1].split("\n\n")[0]) == ["--config", "--help"]
