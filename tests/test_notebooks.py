"""The notebooks' stored outputs, and their first cell. `make test-colab` runs them whole."""

import subprocess
import sys
from types import ModuleType

import jax
import pytest

from .judges import ROOT
from .manual import NOTEBOOKS, code_cells


def outputs(notebook):
    cells = code_cells(notebook)[1:]
    assert all(cell["execution_count"] for cell in cells)
    return [output for cell in cells for output in cell["outputs"]]


def test_they_are_stored_with_sound_outputs():
    """A magic or a shell command that fails does not stop `make notebooks`."""
    for notebook in NOTEBOOKS:
        for output in outputs(notebook):
            assert output["output_type"] != "error", notebook.name
    assert "10 of 10 are within" in str(outputs(ROOT / "notebooks" / "7_your_device.ipynb"))


@pytest.fixture
def first_cell(monkeypatch):
    """Runs it in a folder, with a stand-in for pip, and returns the commands that pip got."""
    (source,) = {"".join(code_cells(notebook)[0]["source"]) for notebook in NOTEBOOKS}

    def run(folder, url="", installed=False, pip_fails=False):
        commands = []

        def pip(command, **_):
            commands.append(command)
            return subprocess.CompletedProcess(command, pip_fails, "", "no such repository")

        monkeypatch.setattr(subprocess, "run", pip)
        monkeypatch.chdir(folder)
        if not installed:  # This is what a clone's own folder imports as.
            monkeypatch.setitem(sys.modules, "tmvt_jax", ModuleType("tmvt_jax"))
        exec(source.replace('REPOSITORY = ""', f"REPOSITORY = {url!r}"), {})
        return commands

    return run


def test_an_installed_package_is_used(first_cell):
    assert first_cell(ROOT, "https://example.org/repository", installed=True) == []


@pytest.mark.parametrize(
    ("url", "source"),
    [
        ("", ROOT.resolve().as_uri()),
        (" https://example.org/repository ", "git+https://example.org/repository"),
        ("git+https://example.org/repository@tag", "git+https://example.org/repository@tag"),
        ("https://example.org/main.zip", "https://example.org/main.zip"),
    ],
    ids=["checkout", "repository", "tag", "archive"],
)
def test_it_installs_and_keeps_the_jax_that_is_there(first_cell, url, source):
    (command,) = first_cell(ROOT / "notebooks", url)
    assert f"tmvt_jax[plot,progress] @ {source}" in command
    assert f"jax=={jax.__version__}" in command
    assert "tmvt_jax" not in sys.modules


def test_with_nothing_to_install_from_it_says_what_to_do(first_cell, tmp_path):
    with pytest.raises(RuntimeError, match="Put the URL of its git repository in REPOSITORY"):
        first_cell(tmp_path)


def test_a_failed_install_stops_the_notebook(first_cell):
    with pytest.raises(RuntimeError, match="no such repository"):
        first_cell(ROOT, pip_fails=True)
