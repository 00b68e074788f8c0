"""Every public call is in the table of edges."""

from tests.released.describe import surface

from .table import EXEMPT, ROWS, ok


def test_every_public_call_has_a_row_or_a_reason():
    public = {
        name.removeprefix("tmvt_jax.")
        for name, (kind, *_) in surface().items()
        if kind in ("function", "property")
    }
    covered = {call for row in ROWS for call in row.calls}
    missing, unknown = public - covered - set(EXEMPT), (covered | set(EXEMPT)) - public
    assert not missing, f"give {sorted(missing)} a row in tests/edges/table.py"
    assert not unknown, f"{sorted(unknown)} are not public calls"
    assert not covered & set(EXEMPT)


def test_every_row_has_a_cell_in_ci_that_must_be_right():
    for row in ROWS:
        assert row.forms and row.cells and ok in row.cells.values(), row.names
