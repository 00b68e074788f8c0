"""Run the manual's programs as a reader would."""

import io
import json
import re
from contextlib import redirect_stdout
from types import SimpleNamespace

import jax

from .judges import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
RECIPES = [ROOT / "docs" / f"{name}.md" for name in ("testing", "models", "learning", "risk")]


def code_cells(notebook):
    return [c for c in json.loads(notebook.read_text())["cells"] if c["cell_type"] == "code"]


def blocks(text, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def sections(page):
    """What comes before the first heading, and then the text under each heading."""
    return page.read_text().split("\n## ")


def run(text):
    """Its variables. It starts in float32, and a comment after a print says what that prints."""
    variables, source, before = {}, "\n".join(blocks(text)), jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.numpy_rank_promotion("allow"), redirect_stdout(io.StringIO()) as printed:
            exec(compile(source, "the manual", "exec"), variables)
        assert jax.config.jax_enable_x64 == ("jax_enable_x64" in source)
    finally:
        jax.config.update("jax_enable_x64", before)
    for line in re.findall(r"^print\(.*\)  # (.*)$", source, re.MULTILINE):
        assert line in printed.getvalue().splitlines(), (line, printed.getvalue())
    return SimpleNamespace(**variables)


def recipe(words):
    """The variables of the one recipe whose heading has these words, run with no other."""
    (text,) = (
        f"{start}\n{section}"
        for start, *rest in map(sections, RECIPES)
        for section in rest
        if words in section.partition("\n")[0]
    )
    return run(text)
