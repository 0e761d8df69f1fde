"""The manual's Python blocks run as pasted, and print what the pages say that they print."""

import logging
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+\.\d+")


def read(path):
    return path.read_text(encoding="utf-8")


def words(line):
    """A line without its spacing, its decimals and its count of points, which a change of method may move."""
    return re.sub(r"\d+ points", "", NUMBER.sub("", line)).split()


def assert_printed(shown, printed):
    """The page may leave lines out, but keeps their order."""
    remaining = iter(printed.splitlines())
    for line in filter(str.strip, shown.splitlines()):
        found = next((other for other in remaining if words(other) == words(line)), None)
        assert found, f"{line!r} is not in:\n{printed}"
        numbers = [float(number) for number in NUMBER.findall(line)]
        assert [float(number) for number in NUMBER.findall(found)] == pytest.approx(numbers, rel=0.03, abs=0.015)


@pytest.fixture
def session(monkeypatch, tmp_path):
    """An empty folder, and no trace afterwards of a page's figures or logging."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", logging.root.handlers[:])
    logger = logging.getLogger("inlavb")
    level = logger.level
    yield {"__name__": "__main__"}
    logger.setLevel(level)
    plt.close("all")


@pytest.mark.parametrize("path", [path for path in PAGES if BLOCK.search(read(path))], ids=lambda path: path.stem)
def test_examples_run_as_pasted(path, session, capsys):
    text = read(path)
    for block in BLOCK.finditer(text):
        # The blank lines make a traceback give the page's own line numbers.
        code = compile("\n" * text.count("\n", 0, block.start("code")) + block["code"], str(path), "exec")
        if not block["code"].startswith("# Syntax only"):
            exec(code, session)
            assert_printed(block["shown"] or "", capsys.readouterr().out)


def test_the_readme_lists_every_page_once():
    table = read(ROOT / "README.md").partition("## Documentation")[2]
    assert sorted(re.findall(r"\(docs/([\w-]+\.md)\)", table)) == sorted(path.name for path in PAGES[1:])
