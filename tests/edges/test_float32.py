"""The table of edges in float32. The precisions share no programs, so each has a file."""

import pytest

from .cells import cells, run


@pytest.mark.parametrize(("row", "edge", "form"), cells(in_ci=True))
def test_cell(row, edge, form, float32):
    run(row, edge, form, "float32")
