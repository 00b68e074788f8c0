"""The NumPyro distribution, as a likelihood and as a prior."""

import importlib
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import infer
from numpyro.infer import MCMC, NUTS, autoguide
from scipy import stats

import tmvt_jax as tmvt
from tmvt_jax._jax.refusals import refuse_if_differentiated
from tmvt_jax.numpyro import TruncatedMultivariateT

from ..engines.field.judges import assert_mean
from ..judges import KEY, LOADINGS, LOWER, UPPER, approx, factor_log_prob, factor_sigma

SIGMA = factor_sigma(LOADINGS)
inf = np.inf


@pytest.fixture(autouse=True)
def _numpyro_broadcasts_freely():
    with jax.numpy_rank_promotion("allow"):
        yield


def nuts(model, draws):
    mcmc = MCMC(NUTS(model, dense_mass=True), num_warmup=200, num_samples=draws, progress_bar=False)
    mcmc.run(KEY)
    return jax.tree.map(np.asarray, mcmc.get_samples())


def test_batched_density_and_draws():
    loc = np.array([[0.0], [0.5]]) * np.ones(4)
    law = TruncatedMultivariateT(LOWER, UPPER, SIGMA, 5, loc)
    x = np.asarray(law.sample(KEY, (3,)))
    assert x.shape == (3, 2, 4)
    assert law.support(x).all()
    for i, centre in enumerate(loc):
        expected = stats.multivariate_t(centre, SIGMA, 5).logpdf(x[:, i])
        expected -= factor_log_prob(LOADINGS, LOWER - centre, UPPER - centre, 5)
        np.testing.assert_allclose(law.log_prob(x)[:, i], expected, atol=5e-3)


def test_transform_handles_every_kind_of_side():
    law = TruncatedMultivariateT([1, -inf, 0, -inf], [inf, 2, 3, inf], SIGMA)
    transform, x = dist.biject_to(law.support), jnp.array([0.3, -1, 2, -4])
    y = transform(x)
    assert law.support(y)
    np.testing.assert_allclose(transform.inv(y), x, 1e-12)
    expected = np.linalg.slogdet(jax.jacfwd(transform)(x))[1]
    assert transform.log_abs_det_jacobian(x, y) == approx(expected)


@pytest.mark.slow
def test_likelihood_recovers_its_parameters():
    lower, upper, sigma = np.array([0, -inf, -1]), np.array([inf, 1, 4]), SIGMA[:3, :3]
    data = tmvt.sample(KEY, lower, upper, 1.5**2 * sigma, 5, [0.5, 0.5, 0.5], n=1500).x

    def model():
        loc = numpyro.sample("loc", dist.Normal(0, 2))
        scale = numpyro.sample("scale", dist.LogNormal(0, 1))
        df = numpyro.sample("df", dist.Uniform(2, 30))
        law = TruncatedMultivariateT(lower, upper, scale**2 * sigma, df, loc, n=384)
        numpyro.sample("x", law, obs=data)

    draws = nuts(model, 200)
    for name, truth, spread in [("loc", 0.5, 0.1), ("scale", 1.5, 0.1), ("df", 5, 1.5)]:
        assert abs(draws[name].mean() - truth) < 4 * draws[name].std() < 4 * spread


@pytest.mark.slow
def test_prior_with_a_latent_bound():
    """A normalised prior leaves the bound's own law alone, and draws must follow the bound."""

    def model():
        bound = numpyro.sample("bound", dist.Normal(1, 1))
        numpyro.sample("x", TruncatedMultivariateT(bound, inf, 1.0, 6))

    draws = nuts(model, 3000)
    bound, x = draws["bound"][::6], draws["x"][::6, 0]
    assert (draws["x"][:, 0] >= draws["bound"]).all()
    assert stats.kstest(bound, stats.norm(1, 1).cdf).pvalue > 1e-3
    assert stats.kstest(stats.t.sf(x, 6) / stats.t.sf(bound, 6), "uniform").pvalue > 1e-3


def in_a_plate(law):
    with numpyro.plate("rows", 3):
        return numpyro.sample("x", law)


WRAPPED = {
    "bare": lambda law: numpyro.sample("x", law),
    "event": lambda law: numpyro.sample("x", law.expand([2]).to_event(1)),
    "twice": lambda law: numpyro.sample("x", law.expand([2]).expand_by([3]).to_event(1).to_event()),
    "masked": lambda law: numpyro.sample("x", law.expand([2]).mask(np.ones(2, bool)).to_event(1)),
    "plate": in_a_plate,
    "event_in_a_plate": lambda law: in_a_plate(law.expand([2]).to_event(1)),
}


def above_a_latent_bound(way):
    def model():
        WRAPPED[way](TruncatedMultivariateT(numpyro.sample("b", dist.Normal(1, 1)), inf, 1.0))

    return model


@pytest.mark.guard
def test_nuts_follows_a_latent_bound_of_an_event():
    draws = nuts(above_a_latent_bound("event"), 4000)
    bound, x = draws["b"], draws["x"][..., 0]
    assert (x >= bound[:, None]).all()
    expected = stats.norm(1, 1).expect(lambda b: stats.truncnorm.mean(b, inf), lb=-7, ub=9)
    assert expected == approx(1.59, abs=0.005)
    assert_mean(x.reshape(20, -1).mean(1), expected)
    assert stats.kstest(bound[::8], stats.norm(1, 1).cdf).pvalue > 1e-3


@pytest.mark.parametrize("way", WRAPPED)
def test_numpyro_maps_draws_onto_the_box_of_their_own_bound(way):
    """These are the steps by which MCMC turns its states into draws."""
    start, _, to_draws, trace = infer.util.initialize_model(
        KEY, above_a_latent_bound(way), validate_grad=False
    )
    x = to_draws({"b": 7.0, "x": np.zeros(start.z["x"].shape)})["x"]
    np.testing.assert_allclose(x, np.full(trace["x"]["fn"].shape(), 8.0), strict=True)
    law = pickle.loads(pickle.dumps(jax.tree.map(jnp.asarray, trace["x"]["fn"])))
    support = jax.tree.map(jnp.asarray, law.support)
    assert support(x).shape == law.log_prob(x).shape == law.batch_shape


def traced_step(model, guide, particles=1):
    """The warning comes when a step is traced."""
    svi = infer.SVI(model, guide(model), numpyro.optim.Adam(0.1), infer.Trace_ELBO(particles))
    jax.eval_shape(svi.update, svi.init(KEY))


@pytest.mark.guard
@pytest.mark.parametrize(
    ("way", "guide", "particles"),
    [
        ("bare", autoguide.AutoNormal, 1),
        ("event", autoguide.AutoNormal, 4),
        ("plate", autoguide.AutoNormal, 1),
        ("event_in_a_plate", autoguide.AutoMultivariateNormal, 1),
        ("bare", autoguide.AutoDelta, 1),
    ],
)
def test_an_autoguide_that_leaves_a_bound_behind_warns(way, guide, particles):
    with pytest.warns(UserWarning, match="Use NUTS, or draw from a box with fixed bounds"):
        traced_step(above_a_latent_bound(way), guide, particles)


@pytest.mark.slow
def test_the_remedy_for_an_autoguide_works_and_does_not_warn():
    """Nor does a bound that is traced but constant, or a latent bound of observations."""

    def model():
        b = numpyro.sample("b", dist.Normal(1, 1))
        gap = numpyro.sample("gap", TruncatedMultivariateT(jnp.zeros(1), None, 1.0, loc=-b))
        numpyro.deterministic("x", b + gap)

    def with_data():
        model()
        bound = numpyro.sample("bound", dist.Uniform(0, 1))
        numpyro.sample("y", TruncatedMultivariateT(bound, None, 1.0), obs=np.ones(1))

    traced_step(with_data, autoguide.AutoNormal)
    guide = autoguide.AutoMultivariateNormal(model)
    svi = infer.SVI(model, guide, numpyro.optim.Adam(0.005), infer.Trace_ELBO(8))
    fit = svi.run(KEY, 2000, progress_bar=False)
    draws = guide.sample_posterior(KEY, fit.params, sample_shape=(4000,))
    assert np.isfinite(fit.losses).all()
    assert draws["x"].mean() == approx(1.59, abs=0.2)  # A normal guide is only near the law.


@pytest.mark.parametrize(
    ("source", "advice"),
    [
        ("from jax import a_name_that_is_gone", "upgrade it"),
        ("import jax.a_module_that_is_gone", "upgrade it"),
        ("import jax; jax.a_name_that_is_gone", "upgrade it"),
        ("raise ModuleNotFoundError(name='numpyro')", "needs NumPyro: pip install numpyro"),
    ],
)
def test_a_numpyro_that_is_too_old_is_told_from_none(monkeypatch, tmp_path, source, advice):
    (tmp_path / "numpyro.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    for name in [x for x in sys.modules if x.split(".")[0] == "numpyro" or x == "tmvt_jax.numpyro"]:
        monkeypatch.delitem(sys.modules, name)
    with pytest.raises(ImportError, match=advice):
        importlib.import_module("tmvt_jax.numpyro")


def test_labels_masks_and_missing_bounds():
    sigma = pd.DataFrame(np.diag([1.0, 100.0]), ["a", "b"], ["a", "b"])
    law = TruncatedMultivariateT([None, np.ma.masked], pd.Series({"b": 10, "a": 1}), sigma)
    law = jax.tree.map(lambda x: x, law)
    data = pd.DataFrame({"b": [5.0, -3.0], "a": [0.5, 0.0]})
    expected = stats.truncnorm(-inf, 1, scale=[1, 10]).logpdf(data[["a", "b"]]).sum(1)
    np.testing.assert_allclose(law.log_prob(data), expected)
    joint, _ = infer.util.log_density(lambda: numpyro.sample("x", law, obs=data), (), {}, {})
    assert joint == approx(expected.sum())
    batch = TruncatedMultivariateT(sigma=sigma, loc=data)
    assert batch.batch_shape == (2,)
    np.testing.assert_array_equal(batch.loc, data[["a", "b"]])
    with pytest.warns(UserWarning, match="do not match") as caught:
        TruncatedMultivariateT(upper=pd.Series({"x": 1, "y": 1}), sigma=sigma)
    assert caught[0].filename == __file__


def half_line(loc):
    return TruncatedMultivariateT(0, None, 1.0, loc=loc)


def prior():
    numpyro.sample("x", half_line(0.0))


def guide():
    numpyro.sample("x", half_line(numpyro.param("loc", 1.0)))


def elbo_slope(elbo):
    return jax.grad(lambda loc: elbo.loss(KEY, {"loc": loc}, prior, guide))


def test_derivative_of_a_draw_is_refused():
    def draw(loc):
        return half_line(loc).sample(KEY)[0]

    for slope in (jax.grad(draw), jax.jacfwd(draw), elbo_slope(infer.Trace_ELBO())):
        with pytest.raises(TypeError, match="TraceGraph_ELBO"):
            jax.jit(slope).lower(1.0)


def test_only_a_derivative_that_is_used_is_refused():
    def draw(loc):
        return refuse_if_differentiated("refused", jnp.array(3.0), [loc])

    def held(loc):
        return loc * jax.lax.stop_gradient(draw(loc))

    for mode in (jax.grad, jax.jacfwd, jax.hessian):
        with pytest.raises(TypeError, match="refused"):
            mode(draw)(1.0)
    assert jax.grad(held)(1.0) == jax.jit(jax.jacfwd(held))(1.0) == 3


@pytest.mark.slow
def test_score_function_gradient_is_right():
    """In an exponential family, the slope of KL(q || p) is the gap in loc times q's variance."""
    slope = jax.jit(elbo_slope(infer.TraceGraph_ELBO(20_000)))(1.0)
    assert slope == approx(stats.truncnorm(-1, inf).var(), abs=0.04)


@pytest.mark.parametrize("start", [infer.init_to_sample, infer.init_to_median])
def test_a_prior_with_latent_parameters_can_be_drawn_from(start):
    """Tracing is enough, since that is when reverse mode refuses."""

    def model():
        numpyro.sample("x", half_line(numpyro.sample("loc", dist.Normal(0, 1))))

    def fit(key):
        automatic = autoguide.AutoNormal(model, init_loc_fn=start)
        svi = infer.SVI(model, automatic, numpyro.optim.Adam(0.1), infer.Trace_ELBO())
        return svi.update(svi.init(key))[1], infer.Predictive(model, num_samples=3)(key)["x"]

    loss, draws = jax.eval_shape(fit, KEY)
    assert (loss.shape, draws.shape) == ((), (3, 1))
