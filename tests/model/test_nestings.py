"""TFP's continuous families in random nestings of its wrappers are sampled under their own density, or refused."""

import inspect

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from scipy import stats
from support import nestings
from support.problems import quiet_sample

from entropy_hmc._model.build import build_model

tfd, tfb = tfp.distributions, tfp.bijectors
ONE = np.float64(1)
# One family for each kind of support.
KINDS = ("Normal", "LogNormal", "Gamma", "Uniform", "TruncatedNormal", "Dirichlet", "CholeskyLKJ", "VonMisesFisher")
NOT_CONTINUOUS = """Deterministic VectorDeterministic Inflated ZeroInflatedNegativeBinomial PixelCNN ImportanceResample
PoissonLogNormalQuadratureCompound IncrementLogProb"""
WRAPPERS = "BatchConcat Blockwise TransformedDistribution Distribution AutoCompositeTensorDistribution"

pytestmark = pytest.mark.filterwarnings("ignore")


def test_no_continuous_family_is_missing_from_the_sweep():
    exported = {
        name
        for module in (tfd, tfp.experimental.distributions)
        for name, kind in inspect.getmembers(module, inspect.isclass)
        if issubclass(kind, tfd.Distribution) and not issubclass(kind, tfd.JointDistribution)
        if not any("Discrete" in base.__name__ for base in kind.__mro__)
    }
    assert exported <= {*nestings.FAMILIES, *nestings.WRAPPERS, *NOT_CONTINUOUS.split(), *WRAPPERS.split()}


def test_an_error_in_the_density_of_a_part_names_it():
    """TFP fails on the default of this family's noise."""
    part = nestings.FAMILIES["VariationalGaussianProcess"](tf.constant(1.5)).copy(observation_noise_variance=None)
    with pytest.raises(ValueError, match=r"part 'curve' \(VariationalGaussianProcess\)"):
        build_model(tfd.JointDistributionNamed({"curve": part}), None, None, 1)


def test_random_nestings_match_the_reference_or_are_refused_by_name():
    cases = dict(nestings.nesting(seed, KINDS[seed % len(KINDS)]) for seed in range(24))
    found = {text: nestings.verdict(text, joint) for text, joint in cases.items() if nestings.is_valid(joint)}
    assert set(found.values()) <= {"matches", "refused"}, found
    assert list(found.values()).count("matches") >= 18, found


@pytest.mark.parametrize("seed", [745, 1194, 20288], ids=["Wishart", "Masked", "only in a graph"])
def test_a_transformed_joint_whose_bijector_fails_in_use_is_refused_by_name(seed):
    text, joint = nestings.nesting(seed)
    assert "transformed joint" in text and nestings.verdict(text, joint) == "refused"


def test_a_reshaped_batch_broadcasts_in_the_steps_of_a_repeated_chain():
    text, joint = nestings.nesting(42254, "Uniform")
    assert "BatchReshape < steady MarkovChain < Ascending" in text and nestings.verdict(text, joint) == "matches"


def test_a_simplex_with_as_many_axes_as_tensorflow_allows_for_one_chain_matches():
    text, joint = nestings.nesting(20130)
    assert "Sample twice < SoftmaxCentered" in text and nestings.verdict(text, joint) == "matches"


def test_a_part_with_more_axes_than_some_builds_of_tensorflow_allow_is_never_an_obscure_error():
    text, joint = nestings.nesting(31221)
    assert text.count("Sample") == 3 and nestings.verdict(text, joint) in ("matches", "refused")


@pytest.mark.parametrize(("seed", "wrapper"), [(5245, "SoftmaxCentered"), (99, "MarkovChain")])
def test_a_repeated_flat_dirichlet_matches_though_tfp_gives_its_log_prob_no_axes(seed, wrapper):
    text, joint = nestings.nesting(seed)
    assert "FlatDirichlet" in text and wrapper in text and nestings.verdict(text, joint) == "matches"


class Hump(tfd.Distribution):
    """A user's own Beta(2, 2), which is no composite tensor."""

    def __init__(self):
        super().__init__(tf.float64, tfd.FULLY_REPARAMETERIZED, False, True, parameters={}, name="Hump")

    def _batch_shape(self):
        return tf.TensorShape([])

    _event_shape = _batch_shape

    def _log_prob(self, x):
        return tf.math.log(6 * x * (1 - x))

    def _sample_n(self, n, seed=None):
        return tfd.Beta(2 * ONE, 2).sample(n, seed=seed)

    def _default_event_space_bijector(self):
        return tfb.Sigmoid()


def log_normals(scale=ONE):
    return tfd.Independent(tfd.LogNormal(np.zeros(2), scale), 1)


@pytest.mark.parametrize(
    "part",
    [
        tfd.Sample(log_normals(), 4),
        tfd.Sample(tfb.Exp()(tfd.MultivariateNormalDiag(np.zeros(2))), 4),
        tfd.Masked(log_normals(np.ones((4, 1))), [True, False, True, True]),
    ],
    ids=["Sample of vectors", "Sample of transformed vectors", "Masked"],
)
def test_the_logarithms_of_wrapped_log_normals_are_standard_normal(part):
    point = np.random.default_rng(0).normal(size=(3, 8))
    log_prob = build_model(part, None, None, 3).log_prob(tf.constant(point), {})
    np.testing.assert_allclose(log_prob, stats.norm.logpdf(point).sum(1))


def test_a_softplus_of_the_users_is_not_taken_for_a_default():
    model = build_model(tfd.TransformedDistribution(Hump(), tfb.Softplus()), None, None, 1)
    np.testing.assert_allclose(model.constrain(tf.zeros([1, 1], tf.float64), {})["x"], np.logaddexp(0, 0.5))


def test_a_direction_in_a_transformed_joint_distribution_is_refused():
    joint = tfd.JointDistributionNamed({"a": tfd.SphericalUniform(3)})
    with pytest.raises(ValueError, match="'x'.*holds a direction"):
        build_model(tfb.JointMap({"a": tfb.Identity()})(joint), None, None, 1)


def everyday_parts(scale):
    simplex, pair = tfd.Dirichlet(np.array([2.0, 3, 4])), np.array([1.0, 3.0])
    return {
        "log-normals": tfd.Sample(log_normals(scale / 2), 4),
        "uniforms": tfd.Sample(tfd.Independent(tfd.Uniform(-pair, scale), 1), 3),
        "gammas": tfd.Sample(tfd.Gamma(2 * pair, scale), 2),
        "masked": tfd.Masked(log_normals(scale * np.ones((2, 1))), [True, False]),
        "hump": tfd.TransformedDistribution(Hump(), tfb.Softplus()),
        "simplex": tfb.Scale(scale)(simplex),
        "simplices": tfd.Sample(tfb.SoftmaxCentered()(tfd.MultivariateNormalDiag(pair / 3)), 2),
        "sphere": tfb.Scale(scale)(tfd.VonMisesFisher(np.array([-1.0, 0, 0]), 2 * ONE)),
        "ordered": tfd.TransformedDistribution(tfd.Normal(pair - 2, 0.5), tfb.Ascending()),
        "correlations": tfd.Sample(tfd.CholeskyLKJ(3, 2 * scale), 2),
        "covariance": tfd.BatchReshape(tfd.WishartTriL(np.array([5.0, 6]), np.eye(2)), [2, 1]),
        "walk": tfd.Sample(tfd.MarkovChain(tfd.HalfNormal(scale), lambda _, x: tfd.Gamma(9, 9 / x), 3), 2),
        "mixture": tfd.Sample(tfd.MixtureSameFamily(tfd.Categorical(pair / 9), tfd.LogNormal(pair / 3, scale)), 2),
        "broadcast": tfd.BatchBroadcast(tfd.Independent(tfd.Beta(2 * pair, scale + 1), 1), [2]),
    }


@pytest.mark.slow
@pytest.mark.parametrize("half", [0, 1])
def test_prior_only_fits_have_the_law_of_tfps_own_samplers(half):
    """By each scalar's share below three of the sampler's quantiles. The parent shows a wrong Jacobian."""
    names = list(everyday_parts(ONE))[half::2]
    makers = {name: (lambda scale, name=name: everyday_parts(scale)[name]) for name in names}
    fit = quiet_sample(tfd.JointDistributionNamed({"scale": tfd.LogNormal(0 * ONE, 0.3), **makers}))

    def one(seed):
        seeds = tfp.random.split_seed(seed, len(names) + 1)
        parts = everyday_parts(scale := tfd.LogNormal(0 * ONE, 0.3).sample(seed=seeds[-1]))
        return {"scale": scale} | {name: parts[name].sample(seed=own) for name, own in zip(names, seeds, strict=False)}

    seeds, levels = tfp.random.split_seed((0, 1), tf.constant(3000)), np.array([0.1, 0.5, 0.9])
    exact = tf.function(lambda: tf.map_fn(one, seeds, dict.fromkeys(["scale", *names], tf.float64)), autograph=False)()
    for name, draws in exact.items():
        ours = fit.draws[name].reshape(1000, 10, -1)
        varies = ours.std((0, 1)) > 1e-9
        below = ours[..., None, varies] < np.quantile(np.reshape(draws, (3000, -1))[:, varies], levels, 0)
        by_batch = below.reshape(5, 200, 10, 3, -1).mean(1).reshape(50, 3, -1)
        error = np.sqrt(by_batch.var(0, ddof=1) / 50 + (levels * (1 - levels) / 3000)[:, None])
        assert np.all(error < 0.03) and np.all(np.abs(by_batch.mean(0) - levels[:, None]) < 4.5 * error), name
