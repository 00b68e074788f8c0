"""What NumPyro asks of any distribution."""

import pickle
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions.batch_util import promote_batch_shape
from scipy import stats

from tmvt_jax.numpyro import CensoredMultivariateT, MultivariateProbit, TruncatedMultivariateT

from ..judges import KEY, naive_draws

SIGMA, LOCS = np.array([[1.0, 0.6], [0.6, 2.0]]), np.array([[0.2, -0.3], [1.0, 0.5], [0.0, 2.0]])
LIMITS = {"lower": np.array([0.0, -np.inf]), "upper": np.array([np.inf, 1.5])}
OWN = {TruncatedMultivariateT: LIMITS, CensoredMultivariateT: LIMITS, MultivariateProbit: {}}
every_class = pytest.mark.parametrize("cls", OWN)


def make(cls, **changed):
    return cls(**OWN[cls] | {"sigma": SIGMA, "df": 7.0, "loc": LOCS} | changed)


@pytest.mark.slow
@every_class
def test_moments(cls):
    law = make(cls)
    for loc, mean, variance in zip(LOCS, law.mean, law.variance, strict=True):
        bounds = LIMITS.values() if cls is TruncatedMultivariateT else (-np.inf, np.inf)
        x = naive_draws(10**6, *bounds, SIGMA, 7.0, loc)
        x = 1.0 * (x > 0) if cls is MultivariateProbit else np.clip(x, *LIMITS.values())
        for found, terms in ((mean, x), (variance, (x - x.mean(0)) ** 2)):
            assert (abs(found - terms.mean(0)) < 5 * stats.sem(terms)).all()


@pytest.mark.slow
def test_a_moment_that_does_not_exist_is_nan():
    variance = make(TruncatedMultivariateT, df=np.array([7.0, 1.5, 7.0])).variance
    np.testing.assert_array_equal(np.isnan(variance).any(1), [False, True, False])


@every_class
@pytest.mark.parametrize(
    "changed",
    [{}, {"loc": 0.0}, {"df": np.full((4, 1), 5.0)}, {"sigma": np.ones(2)}, {"sigma": [SIGMA] * 3}],
)
def test_shapes_can_be_inferred(cls, changed):
    arguments = OWN[cls] | {"sigma": SIGMA, "df": 7.0, "loc": LOCS} | changed
    law, shapes = cls(**arguments), {name: np.shape(x) for name, x in arguments.items()}
    assert cls.infer_shapes(**shapes) == (law.batch_shape, law.event_shape)
    assert cls.infer_shapes(*shapes.values()) == (law.batch_shape, law.event_shape)
    assert jax.eval_shape(lambda: law.sample(KEY, (5,))).shape == (5, *law.batch_shape, 2)


@every_class
def test_a_bad_member_of_a_batch_is_refused(cls):
    faults = [{"df": [3, -1, 3]}, {"df": [3, np.nan, 3]}, {"sigma": [SIGMA, -SIGMA, SIGMA]}]
    if OWN[cls]:
        faults += [{"lower": [[0, 0], [0, 2], [0, 0]]}, {"lower": [[0, 0], [np.inf, 0], [0, 0]]}]
    for fault in faults:
        with pytest.raises(ValueError, match=next(iter(fault))):
            make(cls, **fault, validate_args=True)
    assert make(cls, df=[3, np.inf, 3], validate_args=True).batch_shape == (3,)
    assert jax.jit(lambda df: make(cls, df=df, validate_args=True).df)(3.0) == 3


@pytest.mark.slow
@every_class
def test_an_infinite_point_is_impossible(cls):
    def log_prob(loc):
        points = jnp.array([[np.inf, 1.0], [1.0, -np.inf], [1.0, 1.0]])
        return make(cls, loc=loc, validate_args=False).log_prob(points)

    assert (log_prob(LOCS[0])[:2] == -np.inf).all()
    assert np.isfinite(jax.grad(lambda loc: log_prob(loc)[2])(LOCS[0])).all()


@pytest.mark.slow
@every_class
def test_a_distribution_from_vmap_is_a_batch(cls):
    scales = np.array([0.5, 3.0])
    stacked = jax.vmap(lambda a: make(cls, sigma=a * SIGMA))(scales)
    direct = make(cls, sigma=scales[:, None, None, None] * SIGMA)
    x = stacked.sample(KEY, (4,))
    assert x.shape == (4, 2, 3, 2)
    np.testing.assert_allclose(x, direct.sample(KEY, (4,)))
    one_by_one = [make(cls, sigma=a * SIGMA).log_prob(x[:, k]) for k, a in enumerate(scales)]
    np.testing.assert_allclose(stacked.log_prob(x), np.stack(one_by_one, 1), atol=0.01)
    assert promote_batch_shape(jax.vmap(lambda loc: make(cls, loc=loc))(LOCS)).batch_shape == (3,)
    copy = pickle.loads(pickle.dumps(stacked))
    np.testing.assert_array_equal(copy.sample(KEY, (4,)), x)


def test_constant_data_are_checked_under_jit():
    def log_prob(data, loc):
        return make(TruncatedMultivariateT, loc=loc, validate_args=True).log_prob(np.array(data))

    assert jax.eval_shape(lambda loc: log_prob([1.0, 1.0], loc), LOCS).shape == (3,)
    with pytest.warns(UserWarning, match="Out-of-support"):
        jax.eval_shape(lambda loc: log_prob([1.0, 2.0], loc), LOCS)


def test_impossible_data_warn_and_missing_data_do_not():
    probit = make(MultivariateProbit, validate_args=True)
    jax.eval_shape(lambda: probit.log_prob(np.array([1, np.nan])))
    with pytest.warns(UserWarning, match="Out-of-support.*0, 1 or NaN"):
        jax.eval_shape(lambda: probit.log_prob(np.array([1, 2])))

    censored = make(CensoredMultivariateT, validate_args=True)
    with mock.patch.object(CensoredMultivariateT, "_log_prob"):  # It would compile.
        censored.log_prob([0, np.nan])
        with pytest.warns(UserWarning, match="Out-of-support.*its limit"):
            censored.log_prob([1, 2])
