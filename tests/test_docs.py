"""The code in the README, the manual and the docstrings runs as written."""

import doctest
import re
from functools import reduce
from importlib import import_module

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import tmvt_jax as tmvt

from .judges import ROOT, output_of, run_python
from .manual import NOTEBOOKS, PAGES, RECIPES, blocks, code_cells, run, sections
from .released.describe import surface

SLOW_PAGES = "devices", "draws", "fields", "gradients", "likelihoods", "probabilities", "speed"


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW_PAGES))
        for page in PAGES
        if blocks(page.read_text()) and page not in RECIPES
    ],
)
def test_code_runs(page):
    run(page.read_text())


def test_excerpts_are_from_the_example_that_their_recipe_names():
    """The tests of the examples then check these recipes."""
    excerpts = [
        (x, text) for page in RECIPES for text in sections(page) for x in blocks(text, "py")
    ]
    assert excerpts
    for excerpt, text in excerpts:
        example = (ROOT / re.search(r"examples/\w+\.py", text)[0]).read_text()
        assert " ".join(excerpt.split()) in " ".join(example.split()), excerpt


def test_nothing_turns_x64_on_without_regard_to_the_device():
    """A TPU has no float64. The question must be on the same line or one of the three before."""
    first_pages = ROOT / "README.md", ROOT / "docs" / "tutorial.md"
    sources = [(page.name, block) for page in first_pages for block in blocks(page.read_text())]
    sources += [(path.name, path.read_text()) for path in (ROOT / "examples").glob("*.py")]
    sources += [(path.name, "".join(c["source"])) for path in NOTEBOOKS for c in code_cells(path)]
    # Reading the setting, turning it off and putting back what it was `before` are harmless.
    turns_on = re.compile(r"""enable_x64(?!$|["'], (False|before)\))""", re.IGNORECASE)
    for name, source in sources:
        lines = source.splitlines()
        for i, line in enumerate(lines):
            if turns_on.search(line):
                near = "\n".join(lines[max(i - 3, 0) : i + 1])
                assert re.search(r'jax\.default_backend\(\) [!=]= "tpu"', near), (name, line)


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def docstring(name):
    import_module("tmvt_jax.numpyro"), import_module("tmvt_jax.plots")
    return reduce(getattr, name.split(".")[1:], tmvt).__doc__


def public_calls():
    """A constructor goes by its class. So do the methods that JAX and NumPyro prescribe."""
    calls = {name for name, (kind, *_) in surface().items() if kind == "function"}
    by_class = re.compile(r"\.(__init__|tree_\w+)$|(?<=numpyro)(\.\w+)\.\w+$")
    return sorted({by_class.sub(r"\2", name) for name in calls})


def test_every_public_call_has_an_example():
    assert not [name for name in public_calls() if ">>> " not in docstring(name)]


def run_example(name):
    """With the names that the package's docstring says that the examples start from."""
    names = {"jax": jax, "jnp": jnp, "np": np, "tmvt": tmvt, "key": jax.random.key(0)}
    example = doctest.DocTestParser().get_doctest(docstring(name), names, name, None, 0)
    with jax.numpy_rank_promotion("allow"):
        failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert tried and not failed


QUICK_EXAMPLES = "probability", "sample", "Status", "LowRank.todense", "univariate.t_logcdf"


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(x, marks=[pytest.mark.slow] * (x.partition(".")[2] not in QUICK_EXAMPLES))
        for x in [*public_calls(), "tmvt_jax.Status", "tmvt_jax.montecarlo.Proposal"]
    ],
)
def test_the_example_of(name, float32, tmp_path, monkeypatch):
    if name == "tmvt_jax.cache_programs":  # It changes the settings of its whole process.
        script = (
            f"import os, tests.test_docs as x; os.chdir({str(tmp_path)!r}); x.run_example({name!r})"
        )
        output_of(run_python("-c", script))
        return
    monkeypatch.chdir(tmp_path)
    run_example(name)
    plt.close("all")
