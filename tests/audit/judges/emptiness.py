"""Whether a region has room in it, by a linear program in the root's coordinates."""

import numpy as np
from scipy import optimize


def half_spaces(problem):
    """The region as normals @ z <= offsets, where X = loc + root @ z."""
    rows, (lower, upper) = problem.rows @ problem.root, problem.centred_bounds
    normals, offsets = np.vstack([rows, -rows]), np.append(upper, -lower)
    binding = (offsets < np.inf) & (normals.any(1) | (offsets < 0))
    return normals[binding], offsets[binding]


def region_kind(problem):
    """Either "solid", "empty", or "flat": it has points but no volume."""
    normals, offsets = half_spaces(problem)
    lengths = np.linalg.norm(normals, axis=1)
    if (lengths == 0).any():
        return "empty"
    if (offsets > 0).all():
        return "solid"
    # The radius, up to 1, of the largest ball inside. It is negative when there is no point.
    rank = normals.shape[1]
    program = optimize.linprog(
        np.append(np.zeros(rank), -1),
        np.column_stack([normals / lengths[:, None], np.ones(len(normals))]),
        offsets / lengths,
        bounds=[(None, None)] * rank + [(None, 1)],
    )
    if not program.success:
        raise ArithmeticError(f"The linear program failed: {program.message}")
    radius = -program.fun
    return "solid" if radius > 1e-9 else "empty" if radius < -1e-9 else "flat"
