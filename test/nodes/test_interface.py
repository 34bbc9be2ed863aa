"""The nodes' executables, topics, services and parameters, against the releases and the docs."""

import re
import sys
from contextlib import suppress

from helpers import ROOT
from helpers.graph_interface import Graph
from helpers.releases import RELEASES, broken, each_release, promises
from helpers.waiting import wait_until


def test_the_running_nodes_offer_all_that_they_did_and_just_what_the_docs_name(ros):
    """These share one test because it takes long to start every executable."""
    graph = Graph(ros, RELEASES[0] / "stored" / "simulated")

    def missing():
        lines = list(graph.lines())
        return [(one.name, line) for one in RELEASES for line in broken(one, "nodes", lines)]

    with suppress(AssertionError):  # the list says more than a timeout does
        wait_until(lambda: not missing())
    assert missing() == []

    nodes, parameters = (
        (ROOT / "docs/reference" / name).read_text() for name in ("ros.md", "parameters.md")
    )
    rows = set(re.findall(r"^\| \[?`(\w+)`", nodes[: nodes.index("## Inputs")], re.M))
    assert rows == set(graph.executables)
    declared = set(re.findall(r"has the parameter (\w+)", "\n".join(graph.lines())))
    assert declared - {"use_sim_time"} == set(re.findall(r"^\| `(\w+)` \|", parameters, re.M))


def test_the_parameter_file_and_page_are_current(ros):
    check = ros.start(sys.executable, ROOT / "scripts" / "write_reference", "--check")
    assert check.wait() == 0, check.output


@each_release
def test_every_module_still_imports(ros, release):
    script = "; ".join(f"import {name}" for name in promises(release, "modules"))
    child = ros.start(sys.executable, "-c", script)
    assert child.wait() == 0, child.output
