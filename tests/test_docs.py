"""The manual's links lead somewhere, and its commands work when a reader follows a page from top to bottom.

Each page is followed in a scratch folder that holds `examples/`, and also what the tutorial leaves if the page links to
the "tutorial's folder". A block after "save this as `NAME`:" or "add this to `NAME`:" goes into that file.
Every `tankwise` command of a shell block must exit 0, or as its comment says: "# exits 1".
"""

import contextlib
import csv
import io
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tomllib
from pathlib import Path
from unittest.mock import patch

import pytest

from planner.settings import ServiceFile
from tankwise.cli import COMMANDS, _parser, main
from tests.support.system import free_port, require, wait_until

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted(DOCS.glob("*.md"))]
CODE_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)
INTO_FILE = re.compile(r"(save\sthis\sas|add\sthis\sto)\s`([^`]+)`:\s*\Z", re.IGNORECASE)
TANKWISE = re.compile(r"(?:sudo (?:-u \w+ )?|docker compose run --rm )?tankwise (.+)")

# These are only parsed.
CANNOT_RUN = {
    "docker compose run": "it needs Docker",
    "sudo tankwise probe /etc/tankwise/node.toml": "it needs devices on a serial port",
}
# What the steps that need root would have put in place.
STAND_INS = {
    "/etc/tankwise/schemes": "examples",
    "/etc/tankwise/node.toml": "bundles/eight-tanks/T1/node.toml",
    "/var/lib/tankwise": "tankwise-data",
    "water.example.org": "localhost",
}
TUTORIAL_PORT = "18883"
# Added to a command, where they outrank the page's own.
QUICKLY = {
    "plan": "--effort 0.02",
    "advise": "--effort 0.001",
    "simulate": "--days 1 --effort 0.002",
    "serve": "--port 0",
}
QUICK_SERVICE = "[planning]\neffort = 0.02\ndebounce_s = 1\nresend_s = 1\n"
# A command that goes on: what it prints once it works, and its exit code when it is then terminated.
LONG_RUNNING = {
    r"mosquitto ": ("running", 0),
    r"tankwise serve ": ("Connected to the broker", 0),
    r"tankwise agent \S+$": ("Holding timeline", 0),
    r"tankwise demo": ("http://127.0.0.1", 128 + signal.SIGTERM),
    r"tankwise survey .*--data": ("\n", 128 + signal.SIGINT),
}


def name_of(page):
    return str(page.relative_to(ROOT))


def prose(page):
    return CODE_BLOCK.sub("", page.read_text("utf-8"))


def links(page):
    return re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page))


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def resolves(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors(target))


def blocks(page, language):
    return [code for kind, code in CODE_BLOCK.findall(page.read_text("utf-8")) if kind == language]


def lines_of(code):
    return code.replace("\\\n", " ").splitlines()


class Reader:
    """Follows a page in the current folder."""

    def __init__(self, request):
        self.request, self.port, self.running = request, str(free_port()), []

    def follow(self, page):
        text = page.read_text("utf-8")
        try:
            for block in CODE_BLOCK.finditer(text):
                language, code = block.groups()
                if into := INTO_FILE.search(text, 0, block.start()):
                    with Path(into[2]).open("w" if into[1].lower().startswith("save") else "a") as file:
                        file.write(code.replace(TUTORIAL_PORT, self.port))
                elif language == "python":
                    exec(code, {})
                elif language == "sh":
                    for line in lines_of(code):
                        self.type(line)
        finally:
            exits = [self.stop(process) for process, _ in reversed(self.running)]
        assert exits == [expected for _, expected in reversed(self.running)]

    def type(self, line):
        if line.startswith("mosquitto "):
            self.start([require("mosquitto"), *shlex.split(line)[1:]], *LONG_RUNNING["mosquitto "])
        elif found := TANKWISE.fullmatch(line):
            words = shlex.split(found[1], comments=True)
            assert _parser(words[0]).parse_args(words).run
            if not line.startswith(tuple(CANNOT_RUN)):
                self.run(words, int(said[1]) if (said := re.search(r"# exits (\d)", line)) else 0)
        else:
            assert not re.search(rf"\btankwise ({'|'.join(COMMANDS)})\b", line), f"cannot follow: {line}"

    def run(self, words, exit_code):
        typed = shlex.join(["tankwise", *words])
        self.prepare(words)
        # The small effort ends a search, and not the clock, so that a busy machine gets the same plan.
        words = shlex.split(re.sub(r" --time-limit \d+", "", shlex.join(words)))
        words = [*map(self.on_this_machine, words), *QUICKLY.get(words[0], "").split()]
        if signs := next((signs for pattern, signs in LONG_RUNNING.items() if re.match(pattern, typed)), None):
            self.start([sys.executable, "-u", "-m", "tankwise", *words], *signs)
        else:
            with patch("sys.stdin", io.StringIO("a long enough password\n")):
                assert main(words) == exit_code, typed

    def on_this_machine(self, word):
        if word.startswith("postgresql://"):
            return self.request.getfixturevalue("postgresql").new_database()
        for there, here in (STAND_INS | {TUTORIAL_PORT: self.port}).items():
            word = word.replace(there, here)
        return word

    def prepare(self, words):
        if words[0] == "serve":
            Path("tankwise-data/service.toml").write_text(QUICK_SERVICE)
        if words[0] == "agent":  # never the relays that may be plugged into this machine
            for node in Path().rglob("node.toml"):
                node.write_text(node.read_text().replace("/dev/tty", f"{Path.cwd()}/absent-tty"))
        if "--read" in words:
            for sheet in Path().glob("sheet-*.csv"):
                fill_in(sheet)
        if "--examples" in words:
            shutil.rmtree("examples")

    def start(self, command, sign, exit_code):
        log = Path(f"{len(self.running)}.log")
        with log.open("w") as file:
            process = subprocess.Popen(command, stdout=file, stderr=file)
        self.running.append((process, exit_code))
        wait_until(lambda: sign in log.read_text() or process.poll() is not None, f"{command} to print {sign!r}")
        assert process.poll() is None, log.read_text()

    @staticmethod
    def stop(process):
        process.terminate()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(30)
        process.kill()
        return process.wait()


def fill_in(sheet):
    """With what meters would show on the tutorial's scheme, whose table has every state."""
    with Path("states.csv").open(encoding="utf-8-sig") as file:
        states = {frozenset(row["on"].split()): row for row in csv.DictReader(file)}
    with sheet.open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        state = states[frozenset(other["device"] for other in rows if other["trial"] == row["trial"])]
        row |= (
            {"power_kw": state["power_kw"]} if row["device"] == "P1" else {"meter_lps": state[f"{row['device']}_lps"]}
        )
    with sheet.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


@pytest.fixture(scope="module")
def tutorial_folder(request, tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("tutorial")):
        Reader(request).follow(DOCS / "tutorial.md")
    return folder


def test_the_tutorial_ends_with_a_node_that_holds_its_plan(tutorial_folder):
    assert any("Holding timeline" in log.read_text() for log in tutorial_folder.glob("*.log"))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh") and page.stem != "tutorial"], ids=name_of
)
def test_a_page_can_be_followed(page, request, tmp_path, monkeypatch):
    if "[tutorial's folder](tutorial.md)" in prose(page):
        shutil.copytree(request.getfixturevalue("tutorial_folder"), tmp_path, dirs_exist_ok=True)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    Reader(request).follow(page)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_anchors_resolve(page):
    assert [link for link in links(page) if not resolves(page, link)] == []


def test_the_index_leads_to_every_page():
    linked = {link.partition("#")[0] for link in links(DOCS / "README.md")}
    assert {page.name for page in DOCS.glob("*.md")} - linked == {"README.md"}


def test_pages_that_the_source_names_exist():
    folders = ("agent", "benchmarks", "deploy", "examples", "firmware_bridge", "planner", "tankwise", "userfiles")
    files = [file for folder in folders for file in (ROOT / folder).rglob("*") if file.is_file()]
    named = {
        name.decode()
        for file in files
        if file.suffix != ".pyc"
        for name in re.findall(rb"docs/[\w-]+\.md", file.read_bytes())
    }
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_service_file_shows_the_defaults_and_its_other_examples_are_valid():
    shown = ServiceFile.model_validate(tomllib.loads(blocks(DOCS / "service.md", "toml")[0]))
    assert (shown.planning, shown.storage) == (ServiceFile().planning, ServiceFile().storage)
    for page in ("maintenance.md", "district.md"):
        example = blocks(DOCS / page, "toml")[0].replace("tgram://BOT_TOKEN/CHAT_ID", "json://127.0.0.1")
        assert ServiceFile.model_validate(tomllib.loads(example)) != ServiceFile()
