"""Whatever is printed survives a narrow stream, such as redirected output on Windows."""

import ast
import io
import re
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import inlavb

ROOT = Path(inlavb.__file__).parent


def wide_literals(source):
    """The lines of the strings that are typed beyond ASCII.

    Docstrings are not printed. Nor are patterns for reading input, which are raw strings or spelt with escapes.
    """
    lines = []
    pending = [ast.parse(source)]
    while pending:
        node = pending.pop()
        if isinstance(node, ast.Constant | ast.JoinedStr):
            typed = "" if ast.unparse(node).isascii() else ast.get_source_segment(source, node)
            if not typed.isascii() and not re.match("f?r", typed):
                lines.append(node.lineno)
        elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
            pending += ast.iter_child_nodes(node)
    return sorted(lines)


def test_the_scan_tells_messages_from_docstrings_and_patterns():
    source = '"""θ"""\nwarn("θ")\na = r"[θ]"\nb = "\\u2212"  # −\nraise Error("a" f"{a} ± {b}")'
    assert wide_literals(source) == [2, 5]


def test_our_own_words_are_ascii():
    found = {path: wide_literals(path.read_text(encoding="utf-8")) for path in ROOT.rglob("*.py")}
    assert [f"{path.relative_to(ROOT)}:{line}" for path, lines in found.items() for line in lines] == []


def printed(encoding, *things):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)
    with redirect_stdout(stream):
        print(*things)
    return stream.buffer.getvalue().decode(encoding)


@pytest.fixture(scope="module")
def fit():
    generator = np.random.default_rng(0)
    data = pd.DataFrame({"β": generator.normal(size=60), "région": np.arange(60) % 6})
    data["y"] = data["β"] + generator.normal(size=6)[data["région"]] + generator.normal(size=60)
    return inlavb.fit("y ~ β + (1 | région)", data, priors={"β": inlavb.priors.Flat()})


@pytest.mark.parametrize(
    ("encoding", "slope", "group"),
    [("utf-8", "β", "région"), ("cp1252", r"\u03b2", "région"), ("ascii", r"\u03b2", r"r\xe9gion")],
)
def test_a_users_names_are_escaped_only_where_the_stream_lacks_them(fit, encoding, slope, group):
    for thing in (fit, fit.criteria, fit.marginal("β")):
        assert slope in printed(encoding, thing)
    for thing in (fit, fit.random, inlavb.Check(["région is doubtful."], 0.1, "by a guess")):
        assert group in printed(encoding, thing)
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding=encoding)):
        assert "β" in fit._repr_html_()


def test_columns_stay_aligned_around_an_escaped_name(fit):
    block = next(part for part in printed("ascii", fit).split("\n\n") if part.startswith("Coefficients"))
    assert len({len(line) for line in block.splitlines()}) == 1


def test_the_symbols_in_a_fit_saved_by_an_earlier_release_become_words(fit, monkeypatch):
    released = "p(y | θ) by the Jaakkola–Jordan bound, within ±0.1, Matérn"
    monkeypatch.setattr(fit._posterior, "description", released)
    assert released in printed("utf-8", fit)
    assert "p(y | theta) by the Jaakkola-Jordan bound, within +/-0.1, Matern" in printed("ascii", fit)
