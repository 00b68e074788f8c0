"""Execute notebooks, each from its own folder: python tools/run_notebooks.py [--check] FILES"""

import argparse
import time
from importlib.metadata import version
from pathlib import Path

import nbformat
from nbclient import NotebookClient

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("paths", nargs="+", type=Path)
parser.add_argument("--check", action="store_true", help="leave the files as they are")
options, jax_before = parser.parse_args(), version("jax")

for path in options.paths:
    notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
    NotebookClient(notebook, timeout=3600, record_timing=False).execute(cwd=path.parent)
    if version("jax") != jax_before:
        raise SystemExit(f"{path} replaced JAX {jax_before} with {version('jax')}")
    if not options.check:
        nbformat.write(notebook, path)
    print(f"{path}: {time.perf_counter() - start:.0f} s with JAX {jax_before}", flush=True)
