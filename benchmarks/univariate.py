"""Oh and Kim's Table 4.1 with its four methods, and a million tail draws beside SciPy.

Run as `python -m benchmarks.univariate`. Times are the best of a few runs after compilation.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import lax
from scipy import special, stats

from tmvt_jax import univariate
from tmvt_jax.univariate import _envelope

DRAWS = 10_000
BATCH, NAIVE_BUDGET = 50_000, 5_000_000
BURN_IN, THINNING = 100, 5
# Proposals that the paper's method needed for 10,000 draws, by df and then by lower bound.
BOUNDS = (3, 5, 7, 11)
PAPER = {
    1: (10_084, 10_026, 10_019, 10_004),
    5: (10_261, 10_111, 10_072, 10_031),
    10: (10_331, 10_124, 10_069, 10_041),
    20: (10_386, 10_160, 10_091, 10_033),
}


def naive(key, a, df):
    """Unrestricted draws, of which those above a are kept."""

    def step(state):
        out, kept, spent = state
        x = jax.random.t(jax.random.fold_in(key, spent), df, (BATCH,))
        total = kept + jnp.cumsum(x > a)
        out = out.at[jnp.where(x > a, total - 1, DRAWS)].set(x, mode="drop")
        return out, total[-1], spent + jnp.sum(total - (x > a) < DRAWS)

    out, _, spent = lax.while_loop(
        lambda state: (state[1] < DRAWS) & (state[2] < NAIVE_BUDGET),
        step,
        (jnp.full(DRAWS, jnp.nan), 0, 0),
    )
    return out, spent


def inversion(key, a, df):
    return univariate.truncated_t_quantile(jax.random.uniform(key, (DRAWS,)), a, jnp.inf, df), DRAWS


def gibbs(key, a, df):
    """One chain on T = Z / sqrt(X / df): the chi-square X given Z, then Z given X, by inversion."""

    def step(z, uniforms):
        limit = df * (z / a) ** 2
        target = jnp.log(uniforms[0]) + jnp.log(jax.scipy.special.gammainc(df / 2, limit / 2))

        # The log CDF of log X is concave, so Newton's method converges from any start.
        def newton(state):
            log_x, _, count = state
            x = jnp.exp(log_x)
            log_cdf = jnp.log(jax.scipy.special.gammainc(df / 2, x / 2))
            slope = jnp.exp(log_x + jax.scipy.stats.chi2.logpdf(x, df) - log_cdf)
            change = (target - log_cdf) / slope
            return log_x + change, change, count + 1

        start = jnp.log(jnp.minimum(limit, df)), jnp.inf, 0
        log_x = lax.while_loop(lambda s: (jnp.abs(s[1]) > 1e-6) & (s[2] < 50), newton, start)[0]
        radius = jnp.sqrt(jnp.exp(log_x) / df)
        z = univariate.truncated_normal_quantile(uniforms[1], a * radius, jnp.inf)
        return z, z / radius

    sweeps = BURN_IN + THINNING * DRAWS
    _, chain = lax.scan(step, jnp.sqrt(df), jax.random.uniform(key, (sweeps, 2)))
    return chain[BURN_IN::THINNING], sweeps


def oh_kim(key, a, df):
    """The sampler inside `truncated_t`, which also counts its proposals."""
    offsets, spent = _envelope.draw(key, a, jnp.zeros(()), jnp.array(jnp.inf), df, (DRAWS,))
    return a + offsets, spent


def best_time(call, *args, repeats):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(call(*args))
        times.append(time.perf_counter() - start)
    return min(times), result


def compiled(call, *args):
    start = time.perf_counter()
    return jax.jit(call).lower(*args).compile(), time.perf_counter() - start


def table(key):
    print(f"\n{DRAWS:,} draws from T > a: variates used / ms / Kolmogorov-Smirnov distance.")
    print(f"Naive rejection is skipped where it expects over {NAIVE_BUDGET:,} variates.\n")
    methods = {f: compiled(f, key, 3.0, 5.0) for f in (naive, inversion, gibbs, oh_kim)}
    print("| df | a | naive | inversion | Gibbs | Oh-Kim | variates in the paper |")
    print("| --- " * 7 + "|")
    for df, counts in PAPER.items():
        for a, printed in zip(BOUNDS, counts, strict=True):
            cells, mass = [], stats.t.sf(a, df)
            for method, (call, _) in methods.items():
                if method is naive and DRAWS / mass > NAIVE_BUDGET:
                    cells.append(f"({DRAWS / mass:.1e} expected)")
                    continue
                args = jax.random.fold_in(key, 100 * df + a), float(a), float(df)
                repeats = 1 if method in (naive, gibbs) else 3
                seconds, (x, spent) = best_time(call, *args, repeats=repeats)
                distance = stats.kstest(stats.t.sf(x, df) / mass, "uniform").statistic
                cells.append(f"{int(spent):,} / {1e3 * seconds:.1f} / {distance:.3f}")
            print(f"| {df} | {a} | {' | '.join(cells)} | {printed:,} |", flush=True)
    print("\nCompile time:", ", ".join(f"{f.__name__} {s:.1f} s" for f, (_, s) in methods.items()))


def million(key, n=1_000_000):
    rng = np.random.default_rng(0)

    def by_scipy(a, df):
        return -special.stdtrit(df, rng.random(n) * special.stdtr(df, -a))

    def draw(key, a, df):
        return univariate.truncated_t(key, a, jnp.inf, df, n)

    call, seconds = compiled(draw, key, 3.0, 5.0)
    print(f"\n{n:,} draws from T > a (compile time {seconds:.1f} s)\n")
    print("| df | a | truncated_t, ms | SciPy by inversion, ms | ratio |")
    print("| --- " * 5 + "|")
    for df, a in [(1.0, 3.0), (2.5, 5.0), (5.0, 3.0), (10.0, 7.0), (20.0, 11.0)]:
        ours, _ = best_time(call, key, a, df, repeats=5)
        theirs, _ = best_time(by_scipy, a, df, repeats=2)
        print(f"| {df:g} | {a:g} | {1e3 * ours:.0f} | {1e3 * theirs:.0f} | {theirs / ours:.1f} |")


def main():
    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {jax.default_backend()}, SciPy {scipy.__version__}, float64")
    table(jax.random.key(0))
    million(jax.random.key(1))


if __name__ == "__main__":
    main()
