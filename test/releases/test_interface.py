"""A program written against a release keeps working."""

import subprocess

from helpers import ROOT, interface
from helpers.releases import broken, each_release, promises


@each_release
def test_python_names_keep_their_signatures(release):
    assert broken(release, "python", interface.python(shortened=True)) == []


@each_release
def test_commands_take_their_flags_and_keep_their_defaults(release):
    for line in promises(release, "commands"):
        _, command, *words = line.removesuffix(interface.DEFAULT).split()
        parser = interface.parser_of(command)
        given = parser.parse_args(words)
        if line.endswith(interface.DEFAULT):
            unsaid = words[:-2] if words[-2].startswith("-") else words[:-1]
            assert given == parser.parse_args(unsaid), line


@each_release
def test_launch_files_keep_their_arguments(release):
    assert broken(release, "launch", interface.launch_files()) == []


def test_the_demo_keeps_its_flags():
    command = [ROOT / "scripts" / "demo", "-o", "a", "--output", "b", "--phone", "--help"]
    assert "usage: scripts/demo" in subprocess.check_output(command, text=True)
