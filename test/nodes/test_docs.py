"""The reference pages against the running nodes."""

import re
import sys

from helpers import ROOT
from helpers.graph_interface import Graph


def test_the_docs_name_every_executable_and_each_parameter_that_it_declares(ros):
    graph = Graph(ros, next(ROOT.glob("test/releases/*/stored/simulated")))
    nodes, parameters = ((ROOT / "docs" / name).read_text() for name in ("ros.md", "parameters.md"))
    rows = set(re.findall(r"^\| \[?`(\w+)`", nodes[: nodes.index("## Inputs")], re.M))
    assert rows == set(graph.executables)
    declared = set(re.findall(r"has the parameter (\w+)", "\n".join(graph.lines())))
    assert declared - {"use_sim_time"} == set(re.findall(r"^\| `(\w+)` \|", parameters, re.M))


def test_the_parameter_file_and_page_are_current(ros):
    check = ros.start(sys.executable, ROOT / "scripts" / "write_reference", "--check")
    assert check.wait() == 0, check.output
