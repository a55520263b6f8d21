"""Parts that are written non-centred: the model reads them only as loc + scale·part, in its own arithmetic.

The data then act on that effect, so that is where the sites stand. They are exact for any loc and scale that do not
depend on the part itself, so a misreading can cost speed and nothing else.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._graph.dependencies import can_repeat, only_reader, repeat, sources_of
from entropy_hmc._model.centring.sites import Sites
from entropy_hmc._model.families import family, unwrap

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
