"""What a compiled program asks of a GPU in sequence, read from its text."""

import re
from collections import Counter

_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?%\S+ = (?:\(.*?\)|\S+) ([a-z][\w-]*)\((.*)$", re.M)
_NO_WORK = {"after-all", "bitcast", "constant", "get-tuple-element", "parameter", "tuple"}


def _called(role, attributes):
    found = re.search(rf"\b{role}=(\{{.*?\}}|\S+)", attributes)
    return re.findall(r"%([\w.-]+)", found[1]) if found else []


def _times(count, counts):
    return Counter({name: count * value for name, value in counts.items()})


def in_sequence(text, turns=1):
    """The "launches" of kernels, and the "waits" for the host to read a condition.

    A branch counts as its longest arm, and a loop of unknown length as so many turns.
    """
    bodies = {"" if entry else name: body for entry, name, body in _COMPUTATION.findall(text)}

    def of(name):
        total = Counter(launches=0, waits=0)
        for operation, attributes in _INSTRUCTION.findall(bodies[name]):
            if operation == "while":
                (body,), (condition,) = (_called(x, attributes) for x in ("body", "condition"))
                if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', attributes):
                    total.update(_times(int(known[1]), of(body)))
                else:
                    total.update(_times(turns, of(body) + of(condition)), waits=turns + 1)
            elif operation in ("call", "conditional"):
                roles = "to_apply", "branch_computations", "true_computation", "false_computation"
                arms = [of(arm) for role in roles for arm in _called(role, attributes)]
                total.update({what: max(arm[what] for arm in arms) for what in total})
                total["waits"] += operation == "conditional"
            elif operation not in _NO_WORK:
                total["launches"] += 1
        return total

    return of("")
