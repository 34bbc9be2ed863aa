"""The manual's links lead somewhere, and so do the mentions of its pages in the code."""

import re

from helpers import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(encoding="utf-8"), flags=re.M | re.S)


def anchors(page):
    """The anchors that GitHub gives the page's headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """The file and the anchor of each relative link or picture."""
    for link in re.findall(r'(?:\]\(|src=")(?!https?:)([^)"]+)', prose(page)):
        path, _, anchor = link.partition("#")
        yield (page.parent / path).resolve() if path else page, anchor


def test_every_relative_link_and_anchor_resolves():
    found = [(page, *link) for page in PAGES for link in links(page)]
    assert found
    assert [
        f"{page.name} -> {target.name}#{anchor}"
        for page, target, anchor in found
        if not target.exists() or (anchor and anchor not in anchors(target))
    ] == []


def test_every_page_that_the_code_mentions_exists():
    patterns = "gyroless_ros/**/*.py", "benchmarks/*.py", "test/**/*.py", "scripts/*", "launch/*"
    sources = [path for pattern in patterns for path in ROOT.glob(pattern) if path.is_file()]
    text = "\n".join(path.read_text(encoding="utf-8") for path in [*sources, *PAGES])
    mentioned = set(re.findall(r"(?<![\w/])docs/[\w/-]+\.md", text))
    assert mentioned
    assert {name for name in mentioned if not (ROOT / name).exists()} == set()
