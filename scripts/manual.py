"""MkDocs's hooks. The README is the manual's first page, and each tutorial becomes a page and a notebook."""

import re
from pathlib import Path
from typing import Any, cast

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


class Settings(griffe.Extension):
    """Show a settings class as the dataclass that it is, with its defaults, and its fields without their validators."""

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        for decorator in cls.decorators:
            if decorator.callable_path == "latentda.settings.settings":
                decorator.value = griffe.ExprName("dataclass", "dataclasses")

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        attr.annotation = without_validators(attr.annotation)


def without_validators(annotation: Any) -> Any:
    """Return a type in which each `Annotated[kind, ...]` of a union is replaced by its `kind`."""
    if isinstance(annotation, griffe.ExprBinOp):
        return griffe.ExprBinOp(without_validators(annotation.left), "|", without_validators(annotation.right))
    if isinstance(annotation, griffe.ExprSubscript) and str(annotation.left) == "Annotated":
        return cast(griffe.ExprTuple, annotation.slice).elements[0]
    return annotation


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
