"""What `make test-devices` rests on. Neither compiler is needed."""

import re
from pathlib import Path

import pytest

from ..edges.table import ROWS
from . import why_libtpu_must_not_load
from .launches import in_sequence

SKIPPED = {"TPU_SKIP_MDS_QUERY": "1"}
HEADING, LOOPBACK = "Iface Destination Gateway\n", "0000 00 0000 00 lo\n"


@pytest.mark.parametrize(
    ("environment", "route", "ipv6_route", "reason"),
    [
        (SKIPPED, HEADING, LOOPBACK, None),
        ({}, HEADING, LOOPBACK, "TPU_SKIP_MDS_QUERY is not 1"),
        (SKIPPED, HEADING + "eth0 00000000 0100000A\n", "", "this process has a network"),
        (SKIPPED, HEADING, LOOPBACK + "fe80 40 0000 00 eth0\n", "this process has a network"),
        (SKIPPED, None, "", "the network's routes cannot be read"),
    ],
)
def test_libtpu_loads_only_without_a_network(environment, route, ipv6_route, reason, tmp_path):
    if route is not None:
        (tmp_path / "route").write_text(route)
    (tmp_path / "ipv6_route").write_text(ipv6_route)
    assert why_libtpu_must_not_load(environment, tmp_path) == reason


def test_every_public_call_is_compiled():
    here = Path(__file__).parent
    source = (here / "calls.py").read_text() + (here.parent / "driver/calls.py").read_text()
    no_program = {"shape", "support", "expand", "mask", "to_event", "interval"}
    for call in (x for row in ROWS for x in row.calls if not x.startswith("plots.")):
        name = call.removesuffix(".__init__").split(".")[-1]
        found = re.search(rf"\.{name}\b", source) or name in ("LowRank", "Precision")
        assert found or name in no_program, f"add {call} to tests/devices/calls.py"


PROGRAM = """
%short (x: f32[]) -> f32[] {
  %x = f32[] parameter(0)
  ROOT %a = f32[] fusion(%x), kind=kLoop, calls=%fused
}

%long (x: f32[]) -> f32[] {
  %b = (f32[], s32[]) custom-call(%x), custom_call_target="lu"
  ROOT %c = f32[] while(%b), condition=%short, body=%short, backend_config={"known_trip_count":{"n":"7"}}
}

ENTRY %main (x: f32[]) -> f32[] {
  %d = f32[] conditional(%x, %x, %x), branch_computations={%short, %long}
  %e = f32[] bitcast(%d)
  ROOT %f = f32[] while(%e), condition=%short, body=%long
}
"""  # noqa: E501


def test_launches_are_counted_through_loops_and_branches():
    assert in_sequence(PROGRAM) == {"launches": 8 + 9, "waits": 1 + 2}
    assert in_sequence(PROGRAM, turns=3) == {"launches": 8 + 27, "waits": 1 + 4}
