"""Finding the parts that get sites, from one trace of the model that evaluates no density."""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._driver.models.centring.chains import Chain, read_step
from entropy_hmc._driver.models.centring.forms import read_form
from entropy_hmc._driver.models.centring.graphs import sources_of
from entropy_hmc._driver.models.families import unwrap
from entropy_hmc._driver.models.layout import Layout
from entropy_hmc._driver.models.model import Data
from entropy_hmc._driver.tracing import fresh_function


class Survey(NamedTuple):
    names: tuple[str, ...]  # The latent parts whose location or scale depends on other latent parts.
    affine_chains: frozenset[str]
    feeds_scale: np.ndarray  # [d]


def survey(layout: Layout, observed: Data) -> Survey:
    """Reads the model's structure. `feeds_scale` counts the scales of observed parts too."""
    sources: dict[str, str] = {}
    parents: dict[str, set[str]] = {}
    chains: dict[str, bool] = {}
    scales: list[tf.Tensor] = []
    feeders: set[str] = set()

    def place(name: str, part: tfd.Distribution, free: Any) -> tuple[Any, None]:
        if (form := read_form(part, free)) is not None:
            scales.extend(form.core.scales())
            if found := sources_of(form.core.locations() + form.core.scales(), sources):
                parents[name] = found
                if isinstance(form.core, Chain):
                    chains[name] = form.core.shows_affine()
        sources.update({tensor.name: name for tensor in tf.nest.flatten(free)})
        return free, None

    def trace(point: tf.Tensor, observed: Data) -> tf.Tensor:
        """Returns the slope of a random sum of the scales, if it takes that to tell a part's elements apart."""
        visits = layout.run(point, observed, place, with_density=False).visits
        for name in observed if parents else ():
            if (core := read_step(unwrap(visits[name].part).core)) is not None:
                scales.extend(core.scales())
        feeders.update(sources_of(scales, sources))
        if not parents or all(layout.latents[name].size == 1 for name in feeders):
            return tf.ones_like(point)
        weights = [tf.random.stateless_normal(tf.shape(x), (0, i), dtype=x.dtype) for i, x in enumerate(scales)]
        return tf.convert_to_tensor(tf.gradients(scales, point, weights, unconnected_gradients="zero")[0])

    point = tf.constant(np.random.default_rng(0).uniform(-0.5, 0.5, layout.size), layout.dtype)
    slope_fn = fresh_function(trace).get_concrete_function(point, observed)
    feeds_scale = np.zeros(layout.size, bool)
    if parents:
        for name in feeders:
            feeds_scale[layout.latents[name].span] = True
        if feeds_scale.sum() > len(feeders):
            feeds_scale &= slope_fn(point, observed).numpy() != 0
        # In sited coordinates, a part that feeds a scale moves with its own parents.
        for name in reversed(parents):
            for parent in parents[name] if name in feeders else ():
                feeders.add(parent)
                feeds_scale[layout.latents[parent].span] = True
    affine_chains = frozenset(name for name, is_affine in chains.items() if is_affine)
    return Survey(tuple(parents), affine_chains, feeds_scale)
