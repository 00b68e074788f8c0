"""Fit the kernel's rational approximations with mpmath and write their coefficients.

Run from the repository's root: python tools/fit_approximations.py
"""

from collections.abc import Callable
from pathlib import Path

import mpmath as mp

mp.mp.dps = 70
TARGET = Path("tmvt_jax/_numerics/coefficients.py")
NODES = 160


def hazard_excess(x: mp.mpf) -> mp.mpf:
    return mp.npdf(x) / mp.ncdf(-x) - x


def quantile_slope(x: mp.mpf) -> mp.mpf:
    """y / x, where the normal's upper tail at y has log mass -(x + sqrt(log 2))^2."""
    v = x + mp.sqrt(mp.log(2))
    return mp.findroot(lambda y: mp.log(mp.ncdf(-y)) + v * v, mp.sqrt(2) * x + 0.1) / x


def fit(f: Callable, xs: list, top: int, bottom: int) -> tuple[list, list, mp.mpf]:
    """Near-minimax P/Q in relative error: linearised least squares with Lawson's weights."""
    values = [f(x) for x in xs]
    denominators = [(1 + x) ** bottom for x in xs]
    weights = [mp.mpf(1)] * len(xs)
    for sweep in range(12):
        rows, right = [], []
        for x, value, q, weight in zip(xs, values, denominators, weights, strict=True):
            scale = mp.sqrt(weight) / (value * q)
            rows.append(
                [scale * x**i for i in range(top + 1)]
                + [-scale * value * x**i for i in range(1, bottom + 1)]
            )
            right.append(scale * value)
        solution = list(mp.qr_solve(mp.matrix(rows), mp.matrix(right))[0])
        p, q = solution[: top + 1], [mp.mpf(1), *solution[top + 1 :]]
        denominators = [mp.polyval(q[::-1], x) for x in xs]
        errors = [
            abs(mp.polyval(p[::-1], x) / (below * value) - 1)
            for x, below, value in zip(xs, denominators, values, strict=True)
        ]
        if sweep > 2:
            total = mp.fdot(weights, errors)
            weights = [w * e / total for w, e in zip(weights, errors, strict=True)]
    assert min(q) > 0, "a denominator with positive coefficients has no pole on the half line"
    return p, q, max(errors)


def nodes(largest: float) -> list:
    """Chebyshev nodes in x / (x + 3), which cover a half line evenly."""
    end = mp.mpf(largest) / (largest + 3)
    ts = [end * (1 - mp.cos(mp.pi * (i + 0.5) / NODES)) / 2 for i in range(NODES)]
    return [3 * t / (1 - t) for t in ts]


def main() -> None:
    lines = [
        '"""Numerators and denominators, constant term first. Written by '
        'tools/fit_approximations.py."""',
    ]
    for name, f, largest, top, bottom in [
        ("HAZARD_EXCESS_64", hazard_excess, 1e9, 9, 10),
        ("HAZARD_EXCESS_32", hazard_excess, 1e9, 4, 5),
        ("QUANTILE_SLOPE_64", quantile_slope, 39, 10, 10),
        ("QUANTILE_SLOPE_32", quantile_slope, 11, 4, 4),
    ]:
        p, q, error = fit(f, nodes(largest), top, bottom)
        lines += ["", f"# Relative error {float(error):.1e} on [0, {largest:g}].", f"{name} = ("]
        for part in (p, q):
            lines += ["    (", *(f"        {float(c)!r}," for c in part), "    ),"]
        lines.append(")")
    TARGET.write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    main()
