"""The manual's links lead somewhere, and its commands are ones that the command line takes."""

import re
import shlex
from pathlib import Path

import pytest

from tankwise.cli import _parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def prose(page):
    return CODE_BLOCK.sub("", page.read_text("utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def resolves(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors(target))


def commands(page):
    """Less any synopsis, which has its options in brackets."""
    for language, code in CODE_BLOCK.findall(page.read_text("utf-8")):
        for line in code.replace("\\\n", " ").splitlines() if language == "sh" else ():
            if (found := re.match(r"(?:sudo (?:-u \w+ )?)?tankwise ([^\[]+)$", line)) is not None:
                yield shlex.split(found[1], comments=True)


@each_page
def test_links_and_anchors_resolve(page):
    links = re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))
    assert [link for link in links if not resolves(page, link)] == []


@each_page
def test_commands_parse_and_their_examples_exist(page):
    for words in commands(page):
        assert _parser(words[0]).parse_args(words).run
        assert [word for word in words if word.startswith("examples/") and not (ROOT / word).exists()] == []
