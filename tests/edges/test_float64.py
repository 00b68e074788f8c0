"""The table of edges in float64. Most other tests use that precision, so CI leaves this out."""

import pytest

from .cells import cells, run


@pytest.mark.parametrize(("row", "edge", "form"), cells(in_ci=False))
def test_cell(row, edge, form):
    run(row, edge, form, "float64")
