"""Every continuous family that TFP exports, and random nestings of them in its wrappers.

Usage, from tests/: python -m support.nestings FIRST_SEED COUNT  tries so many, and prints each verdict.
"""

import collections
import functools
import sys
import time
import warnings

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

import entropy_hmc as eh
from entropy_hmc._model.build import build_model
from entropy_hmc._model.traced import TracedModel

tfd, tfb, tfe = tfp.distributions, tfp.bijectors, tfp.experimental.distributions
kernels = tfp.math.psd_kernels


def vector(a, size=3):
    return a[..., None] + np.arange(size) / 4


def factor(a, size=2):
    return a[..., None, None] * tf.eye(size, dtype=a.dtype) + np.tril(np.full((size, size), 0.3), -1)


def lower(a, size=2):
    return tf.linalg.LinearOperatorLowerTriangular(factor(a, size))


def unit(a):
    return tf.math.l2_normalize(vector(a) * [1, -1, 1], -1)


def places(a, count=3):
    return tf.cast(np.arange(count)[:, None], a.dtype)


def kernel(a):
    return kernels.MaternOneHalf(a)


def tasks(a):
    return tfp.experimental.psd_kernels.Independent(2, kernel(a))


def state_space(a):
    state, one = tfd.MultivariateNormalDiag(scale_diag=vector(a, 1)), tf.ones([1, 1], a.dtype)
    return tfd.LinearGaussianStateSpaceModel(3, one / 2, state, one, state, state)


def hidden_markov(a):
    odds = tf.zeros([2, 2], a.dtype)
    return tfd.HiddenMarkovModel(tfd.Categorical(odds[0]), tfd.Categorical(odds), tfd.Gamma(vector(a, 2) + 1, 1), 3)


def autoregressive(a):
    def given(x):
        return tfd.Independent(tfd.LogNormal(tf.cumsum(x, -1, exclusive=True) / 9, a[..., None]), 1)

    return tfd.Autoregressive(given, tf.ones_like(vector(a)))


# From a tensor of numbers between 1 and 2, to a batch of its shape.
FAMILIES = {
    "Autoregressive": autoregressive,
    "Bates": lambda a: tfd.Bates(3, -a, a),
    "Beta": lambda a: tfd.Beta(a, 3),
    "BetaQuotient": lambda a: tfd.BetaQuotient(a + 2.3, 2.1, 4.6, 2.7),
    "Cauchy": lambda a: tfd.Cauchy(a, a),
    "Chi": lambda a: tfd.Chi(a + 1),
    "Chi2": lambda a: tfd.Chi2(a + 1),
    "CholeskyLKJ": lambda a: tfd.CholeskyLKJ(3, a),
    "ContinuousBernoulli": lambda a: tfd.ContinuousBernoulli(a, dtype=a.dtype),
    "Dirichlet": lambda a: tfd.Dirichlet(vector(a)),
    "DoublesidedMaxwell": lambda a: tfd.DoublesidedMaxwell(a, a),
    "ExpGamma": lambda a: tfd.ExpGamma(a, 1),
    "ExpInverseGamma": lambda a: tfd.ExpInverseGamma(a, 1),
    "ExpRelaxedOneHotCategorical": lambda a: tfd.ExpRelaxedOneHotCategorical(a, vector(a)),
    "Exponential": tfd.Exponential,
    "ExponentiallyModifiedGaussian": lambda a: tfd.ExponentiallyModifiedGaussian(a, 1, a),
    "FlatDirichlet": lambda a: tfd.FlatDirichlet([*a.shape, 3], a.dtype),
    "Gamma": lambda a: tfd.Gamma(a + 1, a),
    "GammaGamma": lambda a: tfd.GammaGamma(a, 3, 1),
    "GaussianProcess": lambda a: tfd.GaussianProcess(kernel(a), places(a)),
    "GaussianProcessRegressionModel": lambda a: tfd.GaussianProcessRegressionModel(
        kernel(a), places(a), places(a, 2) + 0.5, tf.ones(2, a.dtype)
    ),
    "GeneralizedExtremeValue": lambda a: tfd.GeneralizedExtremeValue(a, 1, a / 2 - 0.7),
    "GeneralizedNormal": lambda a: tfd.GeneralizedNormal(a, 1, a + 1),
    "GeneralizedPareto": lambda a: tfd.GeneralizedPareto(a, 1, a / 2 - 0.7),
    "Gumbel": lambda a: tfd.Gumbel(a, a),
    "HalfCauchy": lambda a: tfd.HalfCauchy(a, a),
    "HalfNormal": tfd.HalfNormal,
    "HalfStudentT": lambda a: tfd.HalfStudentT(3, a, a),
    "HiddenMarkovModel": hidden_markov,
    "Horseshoe": tfd.Horseshoe,
    "InverseGamma": lambda a: tfd.InverseGamma(3, a),
    "InverseGaussian": lambda a: tfd.InverseGaussian(a, 2),
    "JohnsonSU": lambda a: tfd.JohnsonSU(a, 2, 0, 1),
    "Kumaraswamy": lambda a: tfd.Kumaraswamy(a, 3),
    "LKJ": lambda a: tfd.LKJ(3, a),
    "LKJ, as a factor": lambda a: tfd.LKJ(3, a, input_output_cholesky=True),
    "LambertWDistribution": lambda a: tfd.LambertWDistribution(tfd.Logistic(a, 1), a, a, a / 20),
    "LambertWNormal": lambda a: tfd.LambertWNormal(a, a, a / 20),
    "Laplace": lambda a: tfd.Laplace(a, a),
    "LinearGaussianStateSpaceModel": state_space,
    "LogLogistic": lambda a: tfd.LogLogistic(a, 0.5),
    "LogNormal": lambda a: tfd.LogNormal(a - 1, a / 2),
    "Logistic": lambda a: tfd.Logistic(a, a),
    "LogitNormal": lambda a: tfd.LogitNormal(a - 1, a),
    "MatrixNormalLinearOperator": lambda a: tfd.MatrixNormalLinearOperator(factor(a), lower(a), lower(a)),
    "MatrixTLinearOperator": lambda a: tfd.MatrixTLinearOperator(a + 4, factor(a), lower(a), lower(a)),
    "Moyal": lambda a: tfd.Moyal(a, a),
    "MultiTaskGaussianProcess": lambda a: tfe.MultiTaskGaussianProcess(
        tasks(a), places(a, 2), observation_noise_variance=a
    ),
    "MultiTaskGaussianProcessRegressionModel": lambda a: tfe.MultiTaskGaussianProcessRegressionModel(
        tasks(a), places(a, 2) + 0.5, tf.ones([2, 2], a.dtype), index_points=places(a, 2), observation_noise_variance=a
    ),
    "MultivariateNormalDiag": lambda a: tfd.MultivariateNormalDiag(vector(a), vector(a)),
    "MultivariateNormalDiagPlusLowRank": lambda a: tfd.MultivariateNormalDiagPlusLowRank(
        vector(a), vector(a), scale_perturb_factor=vector(a)[..., None]
    ),
    "MultivariateNormalDiagPlusLowRankCovariance": lambda a: tfd.MultivariateNormalDiagPlusLowRankCovariance(
        vector(a), vector(a), vector(a)[..., None]
    ),
    "MultivariateNormalFullCovariance": lambda a: tfd.MultivariateNormalFullCovariance(
        vector(a, 2), tf.matmul(factor(a), factor(a), transpose_b=True)
    ),
    "MultivariateNormalLinearOperator": lambda a: tfd.MultivariateNormalLinearOperator(vector(a, 2), lower(a)),
    "MultivariateNormalPrecisionFactorLinearOperator": lambda a: tfe.MultivariateNormalPrecisionFactorLinearOperator(
        vector(a, 2), lower(a)
    ),
    "MultivariateNormalTriL": lambda a: tfd.MultivariateNormalTriL(vector(a), factor(a, 3)),
    "MultivariateStudentTLinearOperator": lambda a: tfd.MultivariateStudentTLinearOperator(5, vector(a, 2), lower(a)),
    "NoncentralChi2": lambda a: tfd.NoncentralChi2(3, a),
    "Normal": lambda a: tfd.Normal(a, a),
    "NormalInverseGaussian": lambda a: tfd.NormalInverseGaussian(a, 1, 2, 1),
    "PERT": lambda a: tfd.PERT(a, a + 1, 5),
    "Pareto": lambda a: tfd.Pareto(3, a),
    "PowerSpherical": lambda a: tfd.PowerSpherical(unit(a), a),
    "RelaxedBernoulli": lambda a: tfd.RelaxedBernoulli(a, logits=a),
    "RelaxedOneHotCategorical": lambda a: tfd.RelaxedOneHotCategorical(a, vector(a)),
    "SigmoidBeta": lambda a: tfd.SigmoidBeta(a, 3),
    "SinhArcsinh": lambda a: tfd.SinhArcsinh(a, 1, 0.3, 1.1),
    "SphericalUniform": lambda a: tfd.SphericalUniform(3, a.shape, a.dtype),
    "StudentT": lambda a: tfd.StudentT(5, a, a),
    "StudentTProcess": lambda a: tfd.StudentTProcess(a + 4, kernel(a), places(a)),
    "StudentTProcessRegressionModel": lambda a: tfd.StudentTProcessRegressionModel(
        a + 4, kernel(a), places(a), places(a, 2) + 0.5, tf.ones(2, a.dtype)
    ),
    "Triangular": lambda a: tfd.Triangular(-a, 4, a),
    "TruncatedCauchy": lambda a: tfd.TruncatedCauchy(a, 1, a - 1, 3),
    "TruncatedNormal": lambda a: tfd.TruncatedNormal(a, 1, a - 1, np.inf),
    "TwoPieceNormal": lambda a: tfd.TwoPieceNormal(a, 1, a),
    "TwoPieceStudentT": lambda a: tfd.TwoPieceStudentT(5, a, 1, a),
    "Uniform": lambda a: tfd.Uniform(-a, a),
    "VariationalGaussianProcess": lambda a: tfd.VariationalGaussianProcess(
        kernel(a), places(a), places(a, 2) + 0.5, vector(a, 2), factor(a), observation_noise_variance=a / 4
    ),
    "VonMises": lambda a: tfd.VonMises(a, a),
    "VonMisesFisher": lambda a: tfd.VonMisesFisher(unit(a), a),
    "Weibull": lambda a: tfd.Weibull(a + 1, a),
    "WishartLinearOperator": lambda a: tfd.WishartLinearOperator(a + 3, lower(a), input_output_cholesky=True),
    "WishartTriL": lambda a: tfd.WishartTriL(a + 3, factor(a)),
}
# These take up to a minute each, so a long sweep tries them three times.
SLOW_TO_TRACE = ("Autoregressive", "BetaQuotient", "Process", "NoncentralChi2", "NormalInverseGaussian", "StateSpace")


def wider(a, size):
    """With one more axis, along which the numbers differ."""
    return 1 + (a[..., None] - 1) * np.linspace(0.5, 1, size)


def transformed(bijector):
    def wrap(inner, a):
        base = inner(a)
        return tfd.TransformedDistribution(base, bijector(a[(..., *[None] * len(base.event_shape))]))

    return wrap


def reshaped(inner, a):
    return tfd.BatchReshape(inner(tf.reshape(a, [-1, 1])), a.shape.as_list())


def chain(inner, a, coupling):
    def step(_, x):
        return inner(a + coupling * tf.reduce_mean(tf.sin(x), list(range(-len(first.event_shape), 0))))

    return tfd.MarkovChain(first := inner(a), step, 3)


def half_masked(inner, a):
    return tfd.Independent(tfd.Masked(inner(wider(a, 3)), [True, False, True]), 1)


def inner_joint(inner, a):
    joint = tfd.JointDistributionNamed({"b": inner(a), "c": tfd.HalfNormal(a)})
    return tfd.TransformedDistribution(joint, tfb.JointMap({"b": tfb.Identity(), "c": tfb.Shift(a)}))


def weights(a):
    return tfd.Categorical(wider(a, 2))


# Each takes a function like those of `FAMILIES`, and its argument.
WRAPPERS = {
    "Sample": lambda inner, a: tfd.Sample(inner(a), 2),
    "Sample twice": lambda inner, a: tfd.Sample(inner(a), [1, 2]),
    "Independent": lambda inner, a: tfd.Independent(inner(wider(a, 2)), 1),
    "BatchBroadcast": lambda inner, a: tfd.Independent(tfd.BatchBroadcast(inner(a[..., None]), [2]), 1),
    "BatchReshape": reshaped,
    "Masked": half_masked,
    "MixtureSameFamily": lambda inner, a: tfd.MixtureSameFamily(weights(a), inner(wider(a, 2))),
    "Mixture": lambda inner, a: tfd.Mixture(weights(a), [inner(a), inner(a)]),
    "MarkovChain": lambda inner, a: chain(inner, a, 0.01),
    "steady MarkovChain": lambda inner, a: chain(inner, a, 0),
    "Exp": transformed(lambda a: tfb.Chain([tfb.Exp(), tfb.Softsign()])),
    "Scale": transformed(tfb.Scale),
    "Shift": transformed(tfb.Shift),
    "Softplus": transformed(lambda a: tfb.Softplus()),
    "Ascending": lambda inner, a: tfb.Ascending()(tfd.Sample(transformed(lambda a: tfb.Softsign())(inner, a), 2)),
    "SoftmaxCentered": lambda inner, a: tfb.SoftmaxCentered()(tfd.Sample(tfb.Softsign()(inner(a)), 2)),
}


def nesting(seed, name=None):
    """Its description, and a joint distribution whose part "x" has parameters that follow another part."""
    rng = np.random.default_rng(seed)
    name = name or list(FAMILIES)[seed % len(FAMILIES)]
    wrappers = list(rng.choice(list(WRAPPERS), rng.choice([1, 2, 3], p=[0.35, 0.45, 0.2])))
    place = rng.choice(["part", "inner joint", "transformed joint"], p=[0.8, 0.14, 0.06])
    dtype, batch = rng.choice(["float32", "float64"]), [(), (), (2,)][rng.integers(3)]

    make = FAMILIES[name]
    for wrapper in wrappers:
        make = functools.partial(WRAPPERS[wrapper], make)

    def part(parent):
        a = 1.2 + 0.6 * tf.sigmoid(parent) * np.linspace(0.8, 1, int(np.prod(batch))).reshape(batch)
        if place == "inner joint":
            return tfd.JointDistributionSequential([make(a)])
        return inner_joint(make, a) if place == "transformed joint" else make(a)

    text = f"{seed}: {' < '.join([name, *wrappers, place])}, {dtype}, batch {batch}"
    return text, tfd.JointDistributionNamed({"parent": tfd.Normal(np.zeros((), dtype), 1), "x": part})


def is_valid(joint):
    """Whether TFP itself can draw from the nesting, and gives that draw a density."""
    try:
        parts, values = joint.sample_distributions(seed=(0, 1))
        return bool(np.isfinite(parts["x"].log_prob(values["x"])).all())
    except Exception:
        return False


def reaches_tfps_draws(joint, model):
    """A map that covers only some of the support would still match the reference."""

    def comes_back(seed):
        parts, values = joint.sample_distributions(seed=(0, seed))
        part, value = parts["x"], values["x"]
        if isinstance(part, tfd.JointDistribution):
            (part,), (value,) = part.model, value
        support = model.layout.support("x", part)
        back = support.forward(support.inverse(value)).value
        return np.allclose(part.log_prob(back), part.log_prob(value), 1e-4, 1e-4)

    return model.layout.dtype == tf.float32 or (comes_back(2) and comes_back(3))


def is_refused_in_sampling(joint):
    """A transformed joint distribution has TFP's own bijector, which only the check can find wrong."""
    try:
        eh.sample(joint, num_draws=10, num_adaptation_steps=10, seed=0, progress=False, jit_compile=False)
    except ValueError as refusal:
        return "'x" in str(refusal)
    return False


def verdict(text, joint):
    """ "matches", "refused", or what differs from the reference in either of the sampler's coordinates."""
    try:
        model = build_model(joint, None, None, 4)
        if model.layout.left_out:  # As is a discrete part that no data need. With data, it must be refused.
            child = {"y": lambda x: tfd.Normal(sum(map(tf.reduce_sum, tf.nest.flatten(x))), 1)}
            build_model(tfd.JointDistributionNamed(joint.model | child), {"y": 0.0}, None, 4)
            return "left out"
    except ValueError as refusal:
        assert "'x" in str(refusal), refusal
        return "refused"
    state = tf.cast(np.random.default_rng(0).uniform(-1.5, 1.5, (4, model.size)), model.layout.dtype)
    recorded = TracedModel(model)(state.numpy(), np.arange(4))
    if not np.isfinite(recorded.log_prob).all():
        return "not finite"
    if fault := model.comparison().mismatch(recorded):
        return "refused by the check" if "transformed joint" in text and is_refused_in_sampling(joint) else fault
    if "Masked" not in text and not reaches_tfps_draws(joint, model):  # TFP's masked entries may be anything.
        return "out of reach"
    if model.centring is not None:
        sites = model.centring.initial_sites()
        sites = sites._replace(precision=sites.precision + 0.7, pull=sites.pull + 0.3)
        if fault := model.comparison(sites).mismatch(model.centring.evaluate(state, sites)):
            return f"{fault}, re-centred"
    return "matches"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    first, count = map(int, sys.argv[1:])
    counts = collections.Counter()
    for seed in range(first, first + count):
        text, joint = nesting(seed)
        if seed >= 3 * len(FAMILIES) and any(name in text for name in SLOW_TO_TRACE):
            continue
        began = time.monotonic()
        try:
            found = verdict(text, joint) if is_valid(joint) else "invalid"
        except Exception as error:
            found = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
        counts[found[:20]] += 1
        print(f"{text} -> {found} ({time.monotonic() - began:.0f} s)", flush=True)
    print(dict(counts))
