"""Each continuous distribution, as a latent part, is reached over its whole support and with the right Jacobian."""

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import special, stats
from support.sited import assert_is_exact

from entropy_hmc._model.build import build_model
from entropy_hmc._model.densities import log_prob_terms
from entropy_hmc._model.layout import Layout
from entropy_hmc._model.mends import mended
from entropy_hmc._model.supports import support_of

tfd, tfb = tfp.distributions, tfp.bijectors
ZERO, ONE = np.float64(0), np.float64(1)
PAIR = np.array([1.0, 3.0])


def mixture(components):
    return tfd.MixtureSameFamily(tfd.Categorical(probs=PAIR / 4), components)


def unlike(*components):
    return tfd.Mixture(tfd.Categorical(probs=PAIR / 4), list(components))


SCALARS = {
    "Bates": lambda: tfd.Bates(3 * ONE, -ONE, 2),
    "Beta": lambda: tfd.Beta(2 * ONE, 3),
    "BetaQuotient": lambda: tfd.BetaQuotient(3.3 * ONE, 2.1, 4.6, 2.7),
    "Cauchy": lambda: tfd.Cauchy(ONE, 0.01),
    "Chi": lambda: tfd.Chi(3 * ONE),
    "Chi2": lambda: tfd.Chi2(3 * ONE),
    "ContinuousBernoulli": lambda: tfd.ContinuousBernoulli(1.0),
    "DoublesidedMaxwell": lambda: tfd.DoublesidedMaxwell(1.0, 1.0),
    "ExpGamma": lambda: tfd.ExpGamma(2 * ONE, 1),
    "ExpInverseGamma": lambda: tfd.ExpInverseGamma(2 * ONE, 1),
    "Exponential": lambda: tfd.Exponential(2 * ONE),
    "ExponentiallyModifiedGaussian": lambda: tfd.ExponentiallyModifiedGaussian(ONE, 1, 1),
    "Gamma": lambda: tfd.Gamma(2 * ONE, 3),
    "GammaGamma": lambda: tfd.GammaGamma(2 * ONE, 3, 1),
    "GeneralizedExtremeValue": lambda: tfd.GeneralizedExtremeValue(ONE, 1, 0.3),
    "GeneralizedExtremeValue, bounded above": lambda: tfd.GeneralizedExtremeValue(ONE, 1, -0.3),
    "GeneralizedNormal": lambda: tfd.GeneralizedNormal(ONE, 1, 3),
    "GeneralizedPareto": lambda: tfd.GeneralizedPareto(ONE, 0.2, 0.1),
    "GeneralizedPareto, bounded": lambda: tfd.GeneralizedPareto(ONE, 1, -0.5),
    "Gumbel": lambda: tfd.Gumbel(ONE, 1),
    "HalfCauchy": lambda: tfd.HalfCauchy(ONE, 2),
    "HalfNormal": lambda: tfd.HalfNormal(ONE),
    "HalfStudentT": lambda: tfd.HalfStudentT(3, ONE, 2),
    "Horseshoe": lambda: tfd.Horseshoe(0.15 * ONE),
    "InverseGamma": lambda: tfd.InverseGamma(3 * ONE, 2),
    "InverseGaussian": lambda: tfd.InverseGaussian(ONE, 2),
    "JohnsonSU": lambda: tfd.JohnsonSU(ONE, 2, 0, 1),
    "Kumaraswamy": lambda: tfd.Kumaraswamy(2 * ONE, 3),
    "LambertWNormal": lambda: tfd.LambertWNormal(ONE, 1, 0.1),
    "Laplace": lambda: tfd.Laplace(ONE, 1),
    "LogLogistic": lambda: tfd.LogLogistic(ONE, 0.5),
    "LogNormal": lambda: tfd.LogNormal(ONE, 1),
    "Logistic": lambda: tfd.Logistic(ONE, 1),
    "LogitNormal": lambda: tfd.LogitNormal(ONE, 1),
    "Moyal": lambda: tfd.Moyal(ONE, 0.5),
    "NoncentralChi2": lambda: tfd.NoncentralChi2(3 * ONE, 1),
    "Normal": lambda: tfd.Normal(ONE, 2),
    "NormalInverseGaussian": lambda: tfd.NormalInverseGaussian(ONE, 1, 2, 1),
    "PERT": lambda: tfd.PERT(ONE, 2, 5),
    "Pareto": lambda: tfd.Pareto(2 * ONE, 3),
    "RelaxedBernoulli": lambda: tfd.RelaxedBernoulli(2 * ONE, logits=ONE),
    "SigmoidBeta": lambda: tfd.SigmoidBeta(2 * ONE, 3),
    "SinhArcsinh": lambda: tfd.SinhArcsinh(ONE, 1, 0.3, 1.1),
    "StudentT": lambda: tfd.StudentT(5, ONE, 1),
    "Triangular": lambda: tfd.Triangular(ONE, 4, 2),
    "TruncatedCauchy": lambda: tfd.TruncatedCauchy(ONE, 1, 0, 3),
    "TruncatedCauchy, open above": lambda: tfd.TruncatedCauchy(ONE, 1, 0, 1e200),
    "TruncatedNormal": lambda: tfd.TruncatedNormal(ONE, 1, 0, 3),
    "TruncatedNormal, open below": lambda: tfd.TruncatedNormal(ONE, 1, -np.inf, 0.5),
    "TwoPieceNormal": lambda: tfd.TwoPieceNormal(ONE, 1, 1.5),
    "TwoPieceStudentT": lambda: tfd.TwoPieceStudentT(5, ONE, 1, 1.5),
    "Uniform": lambda: tfd.Uniform(-ONE, 3),
    "Weibull": lambda: tfd.Weibull(2 * ONE, 3),
    "mixture of half-Cauchys": lambda: mixture(tfd.HalfCauchy(ONE, PAIR)),
    "mixture of inverse gammas": lambda: mixture(tfd.InverseGamma(3, PAIR)),
    "mixture on an interval": lambda: unlike(tfd.PERT(ONE, 2, 5), tfd.TruncatedNormal(ONE, 1, 1, 5)),
    "mixture on the half-line": lambda: unlike(tfd.Gamma(2 * ONE, 1), tfd.TruncatedNormal(ONE, 1, 0, np.inf)),
}
# Each has one degree of freedom.
CONSTRAINED = {
    "CholeskyLKJ": lambda: tfd.CholeskyLKJ(2, 2 * ONE),
    "Dirichlet": lambda: tfd.Dirichlet(PAIR),
    "ExpRelaxedOneHotCategorical": lambda: tfd.ExpRelaxedOneHotCategorical(ONE, PAIR / 2),
    "FlatDirichlet": lambda: tfd.FlatDirichlet([2]),
    "LKJ": lambda: tfd.LKJ(2, ONE),
    "RelaxedOneHotCategorical": lambda: tfd.RelaxedOneHotCategorical(ONE, PAIR / 2),
    "WishartTriL": lambda: tfd.WishartTriL(3 * ONE, [[2 * ONE]]),
}


def assert_same_law(value, mass, draws):
    levels = np.array([0.1, 0.5, 0.9])
    below = [mass[value < x].sum() for x in np.quantile(draws, levels)]
    assert np.all(np.abs(below - levels) < 4.5 * np.sqrt(levels * (1 - levels) / len(draws)) + abs(mass.sum() - 1))


def log_density(part, free):
    value, log_det, _ = support_of("x", part).forward(free)
    return value, log_prob_terms(mended(part), value, may_sum=False) + (0 if log_det is None else log_det)


@pytest.mark.parametrize("name", SCALARS)
def test_a_scalar_latent_has_the_law_of_its_own_sampler(name):
    part, grid = SCALARS[name](), np.linspace(-16, 16, 8000)
    value, log_prob = log_density(part, tf.constant(grid, part.dtype))
    mass = np.nan_to_num(np.exp(log_prob)) * (grid[1] - grid[0])
    np.testing.assert_allclose(mass.sum(), 1, atol=0.02 if name == "Horseshoe" else 0.005)  # A pole and long tails.
    assert_same_law(value, mass, part.sample(4000, seed=(0, 1)))


@pytest.mark.parametrize("name", CONSTRAINED)
def test_a_constrained_array_has_the_law_of_its_own_sampler(name):
    part = CONSTRAINED[name]()
    value, log_prob = log_density(part, tf.constant(np.linspace(-12, 12, 4000)[:, None], part.dtype))
    draws = part.sample(4000, seed=(0, 1))
    value, draws = (np.reshape(x, (4000, -1))[:, max(-2, -np.size(x[0]))] for x in (value, draws))
    assert_same_law(value, special.softmax(log_prob), draws)


@pytest.mark.parametrize(
    ("part", "feature", "mean"),
    [
        (tfd.VonMises(3 * ONE, 2), lambda x: np.cos(x - 3), special.i1(2) / special.i0(2)),
        (mixture(tfd.VonMises(PAIR, 2)), np.sin, special.i1(2) / special.i0(2) * np.sin(PAIR) @ PAIR / 4),
        (tfd.VonMisesFisher([-ONE, 0, 0], 2), lambda x: -x[:, 0], 1 / np.tanh(2) - 1 / 2),
    ],
)
def test_angles_and_directions_have_no_seam(part, feature, mean):
    size = max(part.event_shape.num_elements(), 2)
    axis = np.linspace(-2.5, 2.5, 50)
    value, log_prob = log_density(part, tf.constant(np.stack(np.meshgrid(*[axis] * size), -1).reshape(-1, size)))
    mass = np.exp(log_prob) * (axis[1] - axis[0]) ** size
    np.testing.assert_allclose([mass.sum(), mass @ feature(value.numpy())], [1, mean], rtol=1e-3)


def chain(first, step):
    return tfd.MarkovChain(first, lambda _, x: step(x), 3)


LOWS = np.array([1.0, 5.0])
BIJECTIVE = {
    "bounds under sample": lambda: tfd.Sample(tfd.Pareto(ONE, LOWS), 2),
    "nested bounds": lambda: tfd.Sample(tfd.Independent(tfd.Sample(tfd.Pareto(ONE, LOWS), 2), 1), 2),
    "intervals of all kinds": lambda: tfd.Sample(
        tfd.TruncatedNormal(ONE, 1, [0, -np.inf, 0, -np.inf], [np.finfo(float).max, 0, 1, np.inf]), 4
    ),
    "mixtures under sample": lambda: tfd.Sample(mixture(tfd.HalfCauchy(LOWS[:, None], PAIR)), 2),
    "mixture of vectors": lambda: mixture(tfd.Independent(tfd.Pareto(PAIR[:, None], LOWS), 1)),
    "fixed start": lambda: chain(tfd.Deterministic(ONE), lambda x: tfd.Normal(x, 1)),
    "fixed starts": lambda: tfd.Sample(chain(tfd.Deterministic(PAIR), lambda x: tfd.Gamma(2, x)), 2),
    "fixed vector": lambda: chain(tfd.VectorDeterministic(PAIR), tfd.MultivariateNormalDiag),
    "positive start": lambda: chain(tfd.HalfNormal(PAIR), lambda x: tfd.Normal(x, 1)),
    "bounded steps": lambda: chain(tfd.Uniform(ZERO, 1), lambda x: tfd.TruncatedNormal(x, 1, 0, np.inf)),
}


@pytest.mark.parametrize("name", BIJECTIVE)
def test_a_compound_support_is_mapped_onto_with_its_jacobian(name):
    part = BIJECTIVE[name]()
    layout = Layout(part)
    layout.add("x", part)
    point = tf.constant(np.random.default_rng(0).uniform(-2, 2, layout.size))
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(point)
        run = layout.run(point, {})
        entries, log_prob = tf.unstack(tf.reshape(value := run.values()["x"], [-1])), run.log_prob
    jacobian = np.array([tape.gradient(entry, point) for entry in entries])
    expected = np.sum(part.log_prob(value)) + np.linalg.slogdet(jacobian.T @ jacobian)[1] / 2
    assert np.isfinite(expected) and np.isfinite(tape.gradient(log_prob, point)).all()
    np.testing.assert_allclose(log_prob, expected)
    np.testing.assert_allclose(np.ravel(support_of("x", part).inverse(tf.constant(value.numpy()))), point)


def test_a_chain_with_a_fixed_start_is_sited():
    def path(scale):
        return tfd.MarkovChain(tfd.Deterministic(ONE), lambda t, x: tfd.Normal(x + tf.cast(t, x.dtype), scale), 3)

    model = build_model(tfd.JointDistributionNamed({"scale": tfd.HalfNormal(ONE), "path": path}), None, None, 1)
    assert model.centring.names == ("path",)
    assert_is_exact(model)


@pytest.mark.parametrize("kind", [tfd.TruncatedNormal, tfd.TruncatedCauchy])
@pytest.mark.parametrize("high", [np.inf, np.finfo(np.float32).max])
def test_an_open_bound_leaves_the_gradient_in_the_scale_finite(kind, high):
    def log_prob(scale):
        return mended(kind(1.0, scale, 0.0, high)).log_prob(2.0)

    law = stats.norm if kind is tfd.TruncatedNormal else stats.cauchy
    low, right, up = (law.logpdf(2, 1, s) - law.logsf(0, 1, s) for s in (0.499, 0.5, 0.501))
    np.testing.assert_allclose(tfp.math.value_and_gradient(log_prob, 0.5), [right, (up - low) / 0.002], 1e-4, 1e-5)


class Flat(tfd.Distribution):
    def __init__(self, name="Flat"):
        super().__init__(tf.float32, tfd.NOT_REPARAMETERIZED, False, True, parameters={"name": name}, name=name)

    def _batch_shape(self):
        return tf.TensorShape([])

    _event_shape = _batch_shape

    def _log_prob(self, x):
        return tf.zeros_like(x)

    def _default_event_space_bijector(self):
        return tfb.Identity()


def flat_parts():
    speed = yield Flat(name="speed")
    yield tfd.Normal(speed, 2.0, name="x")


@pytest.mark.parametrize(
    "make",
    [
        lambda: tfd.JointDistributionCoroutine(flat_parts),
        lambda: tfd.JointDistributionNamedAutoBatched({"x": lambda speed: tfd.Normal(speed, 2.0), "speed": Flat()}),
        lambda: tfd.JointDistributionSequential([Flat(), lambda speed: tfd.Normal(speed, 2.0)]),
    ],
)
def test_a_prior_need_not_have_a_sampler(make):
    model = build_model(make(), {"x": 3.0}, None, 1)
    assert list(model.spans) == ["speed"] and model.prior_start(np.random.default_rng(0)) is None
    np.testing.assert_allclose(model.log_prob(tf.ones([1, 1]), model.observed), stats.norm.logpdf(3, 1, 2), 1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: unlike(tfd.Normal(ONE, 1), tfd.Exponential(ONE)), "components have different supports"),
        (lambda: unlike(tfd.Normal(ONE, 1), tfd.Deterministic(ONE)), "is a latent variable that is discrete"),
        (
            lambda: unlike(*[tfd.Independent(tfd.Masked(tfd.HalfNormal([ONE, ONE]), [True, False]), 1)] * 2),
            "support is no interval",
        ),
        (lambda: tfd.Blockwise([tfd.HalfNormal(ONE), tfd.Normal(ONE, 1)]), "Make each block a part"),
        (lambda: chain(tfd.Normal(ONE, 1), lambda x: tfd.Uniform(x - 1, x + 1)), "support moves with its state"),
    ],
)
def test_a_support_that_cannot_be_mapped_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        build_model(make(), None, None, 1)
