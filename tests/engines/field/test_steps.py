"""Nodes that are drawn together, and islands that run side by side."""

from unittest import mock

import jax
import numpy as np
import pytest
from scipy import sparse, stats

import tmvt_jax as tmvt
from tmvt_jax._core.points.chunks import Room, settings_for
from tmvt_jax._engines.field import graphs, schedule
from tmvt_jax._engines.field.schedule import scheduled

from ...judges import KEY, assert_close, structured
from ...platforms import as_on
from .judges import ar_precision, grid, markov, slope

LENGTHS = 40, 2, 35, 30, 13, 41, 37  # Of independent chains, which leave some places idle.


def forest(platform):
    """In steps of three, though separate chains would be drawn one after another."""
    sigma = tmvt.Precision(sparse.block_diag([ar_precision(d) for d in LENGTHS]))
    with mock.patch.object(schedule, "_width", lambda *_: 3):
        assert sigma._pattern.graph(cpu=platform == "cpu").width == 3
    return sigma


def groups():
    block = sparse.coo_array(np.linalg.inv(structured(8, 0.99)))
    return tmvt.Precision(sparse.block_diag([block] * 400))


def forest_log_prob(lower):
    return sum(markov(lower, np.inf, d) for d in LENGTHS)


@pytest.mark.parametrize("cpu", [True, False])
@pytest.mark.parametrize(("side", "neighbours"), [(2, 1), (13, 3), (40, 30)])
def test_each_node_reads_its_parents_from_the_registers(side, neighbours, cpu):
    parents = graphs.of_points(grid(side), neighbours, merge=False).parents
    graph, count = scheduled(parents, cpu), len(parents)
    held = np.r_[count, np.full(graph.registers - 1, -1)]
    for nodes, registers, parent_registers in zip(*graph.steps, strict=True):
        live = nodes < count
        np.testing.assert_array_equal(held[parent_registers[live]], parents[nodes[live]])
        held[registers] = np.where(live, nodes, -1)
    np.testing.assert_array_equal(graph.steps.nodes.ravel()[graph.place], np.arange(count))
    assert (graph.steps.nodes < count).sum() == count
    assert not cpu or graph.steps.nodes.size < 1.25 * count


def test_an_accelerators_steps_grow_as_the_root_of_the_sites():
    few, many = (
        len(graphs.of_points(grid(side), 30, merge=False).graph(False).steps.nodes)
        for side in (40, 80)
    )
    assert many < 600 and many < 2.2 * few


@pytest.mark.parametrize("cpu", [True, False])
def test_independent_groups_are_drawn_one_after_another(cpu):
    """Side by side, their first-stage weights would add up between two chances to resample."""
    assert groups()._pattern.graph(cpu).width == 1


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_many_tight_groups(platform):
    # The factor's grid is fine, since each coordinate is nearly a step in it.
    factor = np.linspace(-9, 9, 20_001)
    one = stats.norm.cdf(99**0.5 * factor) ** 8 @ stats.norm.pdf(factor) * (factor[1] - factor[0])
    with as_on(platform):
        estimate = tmvt.probability(KEY, 0, None, groups())
    assert_close(estimate, 400 * np.log(one), most_error=0.3)


@pytest.mark.parametrize("platform", ["cpu", pytest.param("gpu", marks=pytest.mark.slow)])
def test_elimination_in_wide_steps_is_exact(platform):
    matrix = sparse.block_diag([ar_precision(d) for d in LENGTHS]).toarray()
    with as_on(platform):
        np.testing.assert_allclose(forest(platform).todense(), np.linalg.inv(matrix), atol=1e-12)


@pytest.mark.guard
def test_islands_side_by_side_are_those_in_turn():
    with as_on("gpu"):
        together, in_turn = (
            tmvt.probability(KEY, 0.5, None, forest("gpu"), chunk_size=size)
            for size in (None, 1024)
        )
    assert_close(together, forest_log_prob(0.5))
    np.testing.assert_allclose(together[:3], in_turn[:3], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_the_gradient_in_wide_steps(platform):
    def log_prob(lower, key):
        return tmvt.probability(key, lower, None, forest(platform)).log_prob

    with as_on(platform):
        gradient = jax.jit(jax.grad(log_prob))
        found = np.array([gradient(0.5, key) for key in jax.random.split(KEY, 12)])
    expected = slope(lambda step: forest_log_prob(0.5 + step))
    assert abs(found.mean() - expected) < 4.5 * found.std(ddof=1) / 12**0.5 < 0.01 * abs(expected)


@pytest.mark.parametrize(("room", "groups"), [(0, 1), (4500, 4), (9 * 1024, 5), (10**6, 10)])
def test_chunks_of_islands_are_equally_full(room, groups):
    settings = settings_for(10**4, 500).in_islands(10**4, 1024)._replace(room=Room(weights=room))
    assert settings.exact_shape(paths=False).groups == groups
    assert settings.exact_shape(paths=True).groups == 1
