"""MkDocs's hooks. The README is the manual's first page, and each tutorial becomes a page and a notebook."""

import re
from pathlib import Path
from typing import Any

import griffe
import jupytext
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


class JointNames(griffe.Extension):
    """Our docstrings may explain several names at once. Griffe would take all after the first space for a type."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            names = r"(?m)^    \w+(, \w+)+(?=: )"
            obj.docstring.value = re.sub(names, lambda found: found[0].replace(", ", ",\xa0"), obj.docstring.value)


def on_files(files: Files, config: Any) -> Files:
    readme = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for script in sorted((ROOT / "docs/tutorials").glob("*.py")):
        notebook = jupytext.read(script)
        notebook.metadata.clear()
        stem = script.stem
        page = (
            jupytext.writes(notebook, "md") + f"\nRun this as [a script](./{stem}.py) or [a notebook]({stem}.ipynb).\n"
        )
        files.append(File.generated(config, f"tutorials/{stem}.md", content=page))
        files.append(File.generated(config, f"tutorials/{stem}.ipynb", content=jupytext.writes(notebook, "ipynb")))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In the repository, a link to a tutorial leads to its script."""
    return re.sub(r"(\]\(tutorials/\w+)\.py\)", r"\1.md)", markdown)
