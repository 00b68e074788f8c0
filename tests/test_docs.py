"""The code in the README and the manual runs as written."""

import json
import re

import jax
import pytest

from .judges import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_code_runs(page, request):
    if page.name == "README.md":
        request.getfixturevalue("float32")
    namespace, x64 = {}, jax.config.jax_enable_x64
    with jax.numpy_rank_promotion("allow"):
        for block in blocks(page):
            exec(compile(block, page.name, "exec"), namespace)
            assert jax.config.jax_enable_x64 == x64


def test_nothing_turns_x64_on_without_regard_to_the_device():
    """A TPU has no float64. The question must be on the same line or one of the three before."""
    sources = [("README.md", block) for block in blocks(ROOT / "README.md")]
    sources += [(path.name, path.read_text()) for path in (ROOT / "examples").glob("*.py")]
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        cells = json.loads(path.read_text())["cells"]
        sources += [(path.name, "".join(c["source"])) for c in cells if c["cell_type"] == "code"]
    # Reading the setting, turning it off and putting back what it was `before` are harmless.
    turns_on = re.compile(r"""enable_x64(?!$|["'], (False|before)\))""", re.IGNORECASE)
    for name, source in sources:
        lines = source.splitlines()
        for i, line in enumerate(lines):
            if turns_on.search(line):
                near = "\n".join(lines[max(i - 3, 0) : i + 1])
                assert re.search(r'jax\.default_backend\(\) [!=]= "tpu"', near), (name, line)


def outputs(notebook):
    cells = json.loads(notebook.read_text())["cells"]
    code = [c for c in cells if c["cell_type"] == "code" and not c["metadata"].get("tags")]
    assert all(cell["execution_count"] for cell in code)
    return [output for cell in code for output in cell["outputs"]]


def test_the_notebooks_are_stored_with_sound_outputs():
    """A magic or a shell command that fails does not stop `make notebooks`."""
    for notebook in (ROOT / "notebooks").glob("*.ipynb"):
        for output in outputs(notebook):
            assert output["output_type"] != "error", notebook.name
    assert "10 of 10 are within" in str(outputs(ROOT / "notebooks" / "7_your_device.ipynb"))


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)
