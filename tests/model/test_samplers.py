"""A shared sampler draws what the part's own does."""

import numpy as np
import pytest
import tensorflow as tf
from support.nestings import FAMILIES
from tensorflow_probability import distributions as tfd

from entropy_hmc._model.mends import mended
from entropy_hmc._model.samplers import sample_of


class Shifted(tfd.Normal):
    shift = 0.0

    def _sample_n(self, n, seed=None):
        return super()._sample_n(n, seed) + self.shift


def shifted(a):
    part = Shifted(0.0, 1.0)
    part.shift = a
    return part


PARTS = {
    "a tensor": lambda a: tfd.Gamma(a, 1.0),
    "an array": lambda a: tfd.Beta(np.float32([1, a]), 2.0),
    "a shape": lambda a: tfd.Sample(tfd.Normal(0.0, 1.0), int(a)),
    "a mended family": lambda a: mended(tfd.TruncatedCauchy(0.0, 1.0, a, np.inf)),
    "a function": lambda a: tfd.MarkovChain(tfd.Normal(0.0, 1.0), lambda _, x: tfd.Normal(x, a), 3),
    "one that TFP cannot take apart": lambda a: FAMILIES["GaussianProcessRegressionModel"](tf.constant(a, tf.float64)),
    "a user's attribute": shifted,
}


@pytest.mark.parametrize("name", PARTS)
def test_parts_of_one_kind_keep_their_own_parameters(name):
    seed = tf.constant([0, 1])
    for a in (2.0, 3.0):
        drawn = tf.function(lambda a=a: sample_of(PARTS[name](a), seed, (2,)), autograph=False)()
        np.testing.assert_allclose(drawn, PARTS[name](a).sample(2, seed=seed), 1e-5)
