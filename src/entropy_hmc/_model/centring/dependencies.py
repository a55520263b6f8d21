"""Finding the parts that get sites, from one trace of the model that evaluates no density.

A part that is written non-centred is a `Product`: the model reads it only as loc + scale·part, in its own arithmetic.
The data then act on that effect, so that is where the sites stand. They are exact for any loc and scale that do not
depend on the part itself, so a misreading can cost speed and nothing else.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._graph.dependencies import can_repeat, only_reader, repeat, sources_of
from entropy_hmc._graph.lifetime import trace_model
from entropy_hmc._graph.tracing import Function
from entropy_hmc._model.centring.chains import Chain, read_step
from entropy_hmc._model.centring.elements import Elements
from entropy_hmc._model.centring.forms import Form, read_form
from entropy_hmc._model.centring.sites import Sites
from entropy_hmc._model.families import family, unwrap
from entropy_hmc._model.layout import Layout
from entropy_hmc._nests import Data

# A product of a few numbers is a non-linear regression, and no group of effects.
MIN_EFFECTS = 3


class Effect(NamedTuple):
    loc: tf.Tensor | float
    scale: tf.Tensor | float

    def sites_on_part(self, sites: Sites) -> Sites:
        precision, pull, _ = sites
        return Sites(precision * self.scale * self.scale, self.scale * (pull - precision * self.loc))


class Product(NamedTuple):
    """The effect is the sum of the terms, plus the part times the factors over the divisors. All are of one graph."""

    factors: list[tf.Tensor]
    divisors: list[tf.Tensor]
    terms: list[tf.Tensor]

    @property
    def scalings(self) -> list[tf.Tensor]:
        return self.factors + self.divisors

    @property
    def tensors(self) -> list[tf.Tensor]:
        return self.scalings + self.terms

    def effect(self, known: Mapping[str, tf.Tensor], like: tf.Tensor) -> Effect:
        """At another point, where the graph's sources have the `known` values."""
        values = iter(tf.reshape(x, []) if x.shape.num_elements() == 1 else x for x in repeat(self.tensors, known))
        factors, divisors, terms = ([next(values) for _ in field] for field in self)
        return Effect(sum(terms, 0.0), tf.broadcast_to(math.prod(factors) / math.prod(divisors), like.shape))


def is_standard(part: tfd.Distribution) -> bool:
    """Whether zero sites leave its coordinates as they are written."""
    core = unwrap(part).core
    moments = (tf.get_static_value(getattr(core, name, None)) for name in ("loc", "scale"))
    return family(core) == "Normal" and all(np.all(x == y) for x, y in zip(moments, (0, 1), strict=True))


def read_product(part: tf.Tensor, sources: Mapping[str, str], readable: set[str], is_wide: bool) -> Product | None:
    """Follows the part through the graph, for as long as it is only scaled, and then shifted, by `readable` sources.

    The wide reading passes through divisions and new axes too. It is for standard parts alone, since a run of format
    version 3 has zero sites for them, and must keep its coordinates.
    """
    product, tensor, shape = Product([], [], []), part, tuple(part.shape)
    while part.shape.num_elements() >= MIN_EFFECTS and (found := only_reader(tensor, is_wide)) is not None:
        op, index = found
        scalings = {"Mul": product.factors, "RealDiv": product.divisors if is_wide and index == 0 else None}
        field = product.terms if op.type in ("Add", "AddV2") else None if product.terms else scalings.get(op.type)
        if op.inputs[index].shape != tensor.shape:
            shape = ()
        if op.type in (("GatherV2", "ExpandDims", "StridedSlice") if is_wide else ("GatherV2",)) and index == 0:
            shape = ()  # Elements have moved from here on, and only a single number treats all places alike.
        elif field is not None:
            other = op.inputs[1 - index]
            if not (_fits(other, shape) and sources_of([other], sources) <= readable and can_repeat(other, sources)):
                break
            field.append(other)
        else:
            break
        tensor = op.outputs[0]
    return product if sources_of(product.scalings, sources) else None


def _fits(x: tf.Tensor, shape: tuple[int, ...]) -> bool:
    if not x.shape.is_fully_defined():
        return False
    sizes = x.shape.as_list()
    pairs = zip(sizes[::-1], shape[::-1], strict=False)
    return math.prod(sizes) == 1 or (len(sizes) <= len(shape) and all(size in (1, own) for size, own in pairs))


class Prior(NamedTuple):
    """That of a part on the real line with a location and a scale, in the coordinates that zero sites give it."""

    loc: Any
    scale: Any
    is_normal: bool
    is_elementwise: bool


class Dependencies(NamedTuple):
    names: tuple[str, ...]  # The latent parts whose location or scale depends on other latent parts.
    affine_chains: frozenset[str]
    feeds_scale: np.ndarray  # [d]
    scale_parents: dict[str, set[str]]  # For each of `names`, the parts that its scale depends on.
    noise_parents: set[str]  # And those that the scales of observed parts do.
    priors: dict[str, Prior]
    products: dict[str, Product]  # For those of `names` that are written non-centred.
    coordinates: dict[str, list[str]]  # The names that each latent part's tensors have in the products' graph,
    captures: dict[str, tf.Tensor]  # and the arrays that it reads.
    function: Function  # The graph lasts as long as this.


def read_dependencies(layout: Layout, observed: Data, reads_products: bool) -> Dependencies:
    """Reads the model's structure. `feeds_scale` counts the scales of observed parts too."""
    sources: dict[str, str] = {}
    parents: dict[str, set[str]] = {}
    chains: dict[str, bool] = {}
    scales: list[tf.Tensor] = []
    feeders: set[str] = set()
    noise_parents: set[str] = set()
    standard: set[str] = set()
    parentless: dict[str, tuple[Form, tf.Tensor]] = {}
    products: dict[str, Product] = {}
    scale_parents: dict[str, set[str]] = {}
    priors: dict[str, Prior] = {}

    def site(name: str, form: Form, its_parents: set[str]) -> None:
        parents[name] = its_parents
        scale_parents[name] = sources_of(products[name].scalings if name in products else form.core.scales(), sources)
        if isinstance(form.core, Chain):
            chains[name] = form.core.shows_affine()

    def place(name: str, part: tfd.Distribution, free: Any) -> tuple[Any, None]:
        if (form := read_form(part, free)) is not None:
            scales.extend(form.core.scales())
            if reads_products and form.core.is_symmetric:
                priors[name] = Prior(0.0, 1.0, form.core.is_normal, isinstance(form.core, Elements))
            if found := sources_of(form.core.locations() + form.core.scales(), sources):
                site(name, form, found)
            elif reads_products:
                parentless[name] = form, free
                standard.update([name] * is_standard(part))
        sources.update({tensor.name: name for tensor in tf.nest.flatten(free)})
        return free, None

    def trace(point: tf.Tensor, observed: Data) -> tuple[tf.Tensor, dict[str, list[tf.Tensor]]]:
        """Returns the slope of a random sum of the scales, which tells elements apart, and the fixed priors."""
        visits = layout.run(point, observed, place, with_density=False).visits
        labels = sources | {x.name: "" for x in tf.nest.flatten(observed)}
        order, read = list(layout.latents), set()
        for is_wide, (name, (form, free)) in itertools.product((False, True), parentless.items()):
            if name in products or (is_wide and name not in standard):
                continue
            # A later part can be read only if it is sampled as written, and so it must then stay.
            readable = {x for x in order if x not in parents or order.index(x) < order.index(name)} - {name}
            if name not in read and (product := read_product(free, labels, readable, is_wide)) is not None:
                products[name] = product
                site(name, form, sources_of(product.tensors, sources))
                read |= parents[name]
                scales.extend(product.scalings)
        for name in filter(visits.__contains__, observed):
            if (core := read_step(unwrap(visits[name].part).core)) is not None:
                scales.extend(core.scales())
                noise_parents.update(sources_of(core.scales(), sources))
        feeders.update(sources_of(scales, sources))
        fixed = {
            name: form.moments(free)
            for name, (form, free) in parentless.items()
            if name in priors.keys() - parents.keys() and priors[name].is_elementwise
        }
        if not parents or all(layout.latents[name].size == 1 for name in feeders):
            return tf.ones_like(point), fixed
        weights = [tf.random.stateless_normal(tf.shape(x), (0, i), dtype=x.dtype) for i, x in enumerate(scales)]
        return tf.convert_to_tensor(tf.gradients(scales, point, weights, unconnected_gradients="zero")[0]), fixed

    point = tf.constant(np.random.default_rng(0).uniform(-0.5, 0.5, layout.size), layout.dtype)
    slope_fn = trace_model(trace, point, observed)
    slope, fixed = slope_fn(point, observed)
    for name in priors.keys() - parents.keys() - fixed.keys():  # A vector as it is written is not standard.
        priors[name] = priors[name]._replace(is_normal=False)
    for name, (loc, scale) in fixed.items():
        priors[name] = priors[name]._replace(loc=np.ravel(loc), scale=np.ravel(scale))
    feeds_scale, spans = np.zeros(layout.size, bool), layout.spans
    if parents:
        for name in feeders:
            feeds_scale[spans[name]] = True
        if feeds_scale.sum() > len(feeders):
            feeds_scale &= slope.numpy() != 0
        # In sited coordinates, a part that feeds a scale moves with its own parents.
        for name in reversed(parents):
            for parent in parents[name] if name in feeders else ():
                feeders.add(parent)
                feeds_scale[spans[parent]] = True
    affine_chains = frozenset(name for name, is_affine in chains.items() if is_affine)
    coordinates: dict[str, list[str]] = {name: [] for name in layout.latents}
    for tensor_name, name in sources.items():
        coordinates[name].append(tensor_name)
    captures = {x.name: value for x, value in zip(slope_fn.inputs[::-1], slope_fn.captured_inputs[::-1], strict=False)}
    return Dependencies(
        tuple(parents),
        affine_chains,
        feeds_scale,
        scale_parents,
        noise_parents,
        priors,
        products,
        coordinates,
        captures,
        slope_fn,
    )
