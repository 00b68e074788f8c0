"""Execute notebooks in place, without their install cell: python tools/run_notebooks.py FILES"""

import sys

import nbformat
from nbclient import NotebookClient

for path in sys.argv[1:]:
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(
        notebook, timeout=3600, skip_cells_with_tag="install", record_timing=False
    ).execute()
    nbformat.write(notebook, path)
    print(path)
