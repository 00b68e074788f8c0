"""List the table's cells for pytest, and run one."""

import pytest

from .problems import EDGES, FORMS, case_of
from .table import IMPOSSIBLE, ROWS, Inapplicable, Refused, slow


def _is_slow(cell):
    return cell == slow or getattr(cell, "slow", False)


def cells(*, in_ci):
    """Edge by edge, since the calls at one edge share compiled programs."""
    return [
        pytest.param(
            row,
            edge,
            form,
            id=f"{row.calls[0]}-{row.check.__name__}-{edge}-{form}",
            marks=pytest.mark.slow
            if not in_ci or form in row.slow_forms or _is_slow(row.cells[edge])
            else pytest.mark.guard,
        )
        for edge in EDGES
        for row in ROWS
        for form in (*row.forms, *row.slow_forms)
        if not isinstance(row.cells[edge], Inapplicable)
        and (edge, FORMS[form][0]) not in IMPOSSIBLE
    ]


def run(row, edge, form, precision):
    case, cell = case_of(edge, form, precision), row.cells[edge]
    if isinstance(cell, Refused) and cell.only_in in (None, precision):
        with pytest.raises((ValueError, RuntimeError), match=cell.cause):
            row.check(case)
    else:
        row.check(case)
