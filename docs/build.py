"""Build the README, the docs, the executed vignettes and the API reference into a static site.

Run `python docs/build.py` with the extra `docs` installed, and open site/index.html.
"""

import argparse
import inspect
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import jupytext
import nbformat
from nbclient import NotebookClient
from sphinx.application import Sphinx
from traitlets.config import Config

import inlavb

ROOT = Path(__file__).resolve().parents[1]

SETTINGS = {
    "project": "inlavb",
    "release": inlavb.__version__,
    "extensions": ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "mathml"],
    "html_theme": "furo",
    "html_title": f"inlavb {inlavb.__version__}",
    "html_static_path": ["_static"],
    "html_css_files": ["site.css"],
    "html_show_copyright": False,
    "html_copy_source": False,
    "napoleon_google_docstring": False,
    "napoleon_use_param": False,  # It would repeat the text of arguments that share one.
    "napoleon_use_rtype": False,
    "default_role": "code",
    "smartquotes": False,
    "highlight_language": "none",
    "html_math_renderer": "mathml",
    "myst_heading_anchors": 4,
    "myst_enable_extensions": ["dollarmath"],
    "myst_dmath_allow_digits": False,  # So that a price is no formula.
    "nb_execution_mode": "off",
    "nb_merge_streams": True,
    "autodoc_typehints": "none",
    "autodoc_preserve_defaults": True,
    "toc_object_entries_show_parents": "hide",
}

STYLE = """
@media (min-width: 82em) { .content { width: min(60em, 100vw - 37em); } }
.highlight-python pre, .doctest pre, .cell_input pre { white-space: pre-wrap; }
h1 { font-size: 2em; }
h2 { font-size: 1.5em; }
h3 { font-size: 1.2em; }
table.docutils { font-size: 0.9em; margin-left: 0; }
table.docutils th { text-align: left; }
.cell .highlight pre { font-size: 0.76em; }
.cell_output .highlight { background: none; }
.cell_output img { background: white; }
math { font-family: "Latin Modern Math", "STIX Two Math", "Cambria Math", "DejaVu Math TeX Gyre", math; }
.equation { margin: 1em 0; padding: 0.2em 0; overflow-x: auto; overflow-y: hidden; }
"""


def read(path: Path) -> str:
    return path.read_text(encoding="utf-8")


def write(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")


def absent_data(script: str) -> list[str]:
    """The data sets that a vignette loads and that can be neither found nor downloaded."""
    absent = []
    for name in sorted(set(re.findall(r'datasets\.load\("(\w+)"\)', script))):
        try:
            inlavb.datasets.load(name)
        except inlavb.InlavbError as error:
            print(error, file=sys.stderr)
            absent.append(name)
    return absent


def stage_vignette(path: Path, source: Path, execute: bool) -> str:
    script = read(path)
    notebook = jupytext.reads(script, "py:percent")
    notebook.metadata["language_info"] = {"name": "python", "pygments_lexer": "python"}
    notebook.metadata["kernelspec"] = {"name": "python3", "display_name": "Python 3", "language": "python"}
    download = f"_static/notebooks/{path.stem}.ipynb"
    write(source / download, nbformat.writes(notebook))
    note = f'Download this page as a <a href="../{download}" download>notebook</a> or a [script]({path.name}).'
    if not execute:
        note += " **It is shown without output, since the site was built with `--no-execute`.**"
    elif absent := absent_data(script):
        note += f" **It is shown without output, since the data `{'`, `'.join(absent)}` were absent at the build.**"
    else:
        print(f"Running {path.name}", flush=True)
        # Figures belong in the page whatever back end the user prefers, and progress bars do not.
        environment = os.environ | {"MPLBACKEND": "module://matplotlib_inline.backend_inline", "TQDM_DISABLE": "1"}
        # A socket in the scratch folder keeps the kernel off the network ports.
        transport = {"transport": "ipc", "ip": str(source.parent / "kernel")} if os.name == "posix" else {}
        client = NotebookClient(notebook, timeout=600, kernel_name="python3", config=Config(KernelManager=transport))
        client.execute(env=environment)
    title, _, rest = notebook.cells[0].source.partition("\n")
    notebook.cells[0].source = f"{title}\n\n{note}\n{rest}"
    write(source / "vignettes" / path.name, script)
    nbformat.write(notebook, source / "vignettes" / f"{path.stem}.ipynb")
    return f"vignettes/{path.stem}"


def stage_page(path: Path, source: Path) -> str:
    """Copy a page and whatever it links to, in the repository's layout so that relative links hold."""
    target = source / path.relative_to(ROOT)
    if not target.exists():
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, target)
        if path.suffix == ".md":
            write(target, re.sub(r"(?<=\]\()[\w./-]+", lambda link: stage_link(link[0], path, source), read(path)))
    return path.relative_to(ROOT).with_suffix("").as_posix()


def stage_link(link: str, page: Path, source: Path) -> str:
    linked = (page.parent / link).resolve()
    if not linked.is_relative_to(ROOT) or not linked.exists():
        return link
    if linked.is_dir():
        # A site has no folder listings, so a page stands in for one.
        index = source / linked.relative_to(ROOT) / "index.md"
        if not index.exists():
            files = sorted(file for file in linked.iterdir() if file.is_file())
            for file in files:
                stage_page(file, source)
            write(index, f"# {linked.name}\n\n" + "".join(f"- [{file.name}]({file.name})\n" for file in files))
        return f"{link.rstrip('/')}/index.md"
    if linked.parent == ROOT / "vignettes":
        return link.removesuffix(".py") + ".ipynb"
    stage_page(linked, source)
    return link.removesuffix("README.md") + "index.md" if linked == ROOT / "README.md" else link


def stage_reference(source: Path) -> list[str]:
    modules = [inlavb, *filter(inspect.ismodule, (getattr(inlavb, name) for name in inlavb.__all__))]
    listed: dict[type, str] = {}
    for module in modules:
        title = module.__name__
        lines = [title, "=" * len(title), "", f".. automodule:: {title}", ""]
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            member = getattr(module, name)
            if inspect.isclass(member) and member in listed:
                lines += [f".. py:class:: {name}", "", f"   The same as :class:`{listed[member]}`.", ""]
            elif inspect.isclass(member):
                listed[member] = f"{title}.{name}"
                lines += [f".. autoclass:: {name}", *members_option(member, module), ""]
            elif callable(member):
                lines += [f".. autofunction:: {name}", ""]
        write(source / "reference" / f"{title}.rst", "\n".join(lines))
    return [f"reference/{module.__name__}" for module in modules]


def members_option(kind: type, module: object) -> list[str]:
    """Members are listed once, under the most general public class that has them."""
    has_public_base = any(getattr(module, base.__name__, None) is base for base in kind.__mro__[1:])
    if has_public_base or issubclass(kind, BaseException):
        return []
    return ["   :members:", "   :inherited-members: list, Mapping"]  # Not those of Python's own containers.


def format_docstring(app: Sphinx, what: str, name: str, member: object, options: object, lines: list[str]) -> None:
    """Escape the bars and stars of a docstring's prose, which reStructuredText would take for markup."""
    in_example = False
    math_indent = None
    for place, line in enumerate(lines):
        in_example = bool(line) and (in_example or line.startswith(">>>"))
        indent = len(line) - len(line.lstrip())
        if line.lstrip().startswith(".. math::"):
            math_indent = indent
        elif line and math_indent is not None and indent <= math_indent:
            math_indent = None
        if not in_example and math_indent is None:
            lines[place] = re.sub(r"`[^`]*`|([|*])", lambda found: f"\\{found[1]}" if found[1] else found[0], line)


def contents(pages: list[str], caption: str) -> str:
    return "\n".join(["", "```{toctree}", f":caption: {caption}", ":hidden:", "", *pages, "```", ""])


def manual_sections() -> dict[str, list[Path]]:
    """The pages of each kind, from the README's table, so that the navigation cannot differ from it."""
    table = read(ROOT / "README.md").partition("## Documentation")[2]
    rows = re.findall(r"^\| \*\*(.+?)\*\*(.*)", table, re.MULTILINE)
    return {kind: [ROOT / link for link in re.findall(r"\((docs/[\w-]+\.md)\)", row)] for kind, row in rows}


def stage(source: Path, execute: bool) -> None:
    vignettes = [stage_vignette(path, source, execute) for path in sorted((ROOT / "vignettes").glob("*.py"))]
    write(source / "vignettes" / "index.md", "# Vignettes\n\n" + "".join(f"1. [](/{page})\n" for page in vignettes))
    stage_page(ROOT / "README.md", source)
    sections = {kind: [stage_page(path, source) for path in paths] for kind, paths in manual_sections().items()}
    sections["Vignettes"] += vignettes
    sections["Reference"] += stage_reference(source)
    home = (source / "README.md").rename(source / "index.md")
    write(home, read(home) + "".join(contents(pages, caption) for caption, pages in sections.items()))
    write(source / "_static" / "site.css", STYLE)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=ROOT / "site", help="the folder to write (default: site)")
    parser.add_argument("--no-execute", action="store_true", help="leave out the vignettes' output, for a quick look")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        source = Path(scratch, "source")
        stage(source, execute=not arguments.no_execute)
        # Pages that are only linked to, such as the data's licences, need no place in the navigation.
        settings = SETTINGS | {"suppress_warnings": ["toc.not_included"]}
        site = Path(scratch, "site")  # MyST-NB leaves its working files beside this folder.
        app = Sphinx(source, None, site, Path(scratch, "trees"), "html", settings, status=None, warningiserror=True)
        app.connect("autodoc-process-docstring", format_docstring, priority=100)
        app.build(force_all=True)
        shutil.copytree(site, arguments.output, dirs_exist_ok=True)
    print(f"Wrote {arguments.output / 'index.html'}" + ", with the problems above" * bool(app.statuscode))
    return app.statuscode


if __name__ == "__main__":
    sys.exit(main())
