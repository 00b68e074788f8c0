"""The audit's parts. Each makes its own problems, and puts its own calls to them."""

from . import (
    cdfs,
    dense,
    gradients,
    law,
    likelihood,
    noncentral,
    points,
    quantile,
    structured,
    training,
)

PARTS = {
    "dense": dense.PART,
    "points": points.PART,
    "quantile": quantile.PART,
    "likelihood": likelihood.PART,
    "law": law.PART,
    "noncentral": noncentral.PART,
    "structured": structured.PART,
    "gradients": gradients.PART,
    "cdfs": cdfs.PART,
    "training": training.PART,
}
CALLS = tuple(dict.fromkeys(call for part in PARTS.values() for call in part.calls))


def cases_of(name, seed, indices, short=False):
    return [(name, PARTS[name].make_case(seed, index, short)) for index in indices]
