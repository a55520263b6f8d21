"""Parts that are written non-centred: the model reads them only as loc + scale·part, in its own arithmetic.

The data then act on that effect, so that is where the sites stand. They are exact for any loc and scale that do not
depend on the part itself, so a misreading can cost speed and nothing else.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import tensorflow as tf

from entropy_hmc._graph.dependencies import can_repeat, only_reader, repeat, sources_of
from entropy_hmc._model.centring.sites import Sites

# A product of a few numbers is a non-linear regression, and no group of effects.
MIN_EFFECTS = 3


class Effect(NamedTuple):
    loc: tf.Tensor | float
    scale: tf.Tensor | float

    def sites_on_part(self, sites: Sites) -> Sites:
        precision, pull = sites
        return Sites(precision * self.scale * self.scale, self.scale * (pull - precision * self.loc))


class Product(NamedTuple):
    """The effect is the sum of the terms, plus the part times the factors. All are tensors of one traced graph."""

    factors: list[tf.Tensor]
    terms: list[tf.Tensor]

    def effect(self, known: Mapping[str, tf.Tensor], like: tf.Tensor) -> Effect:
        """At another point, where the graph's sources have the `known` values."""
        values = repeat(self.factors + self.terms, known)
        values = [tf.reshape(x, []) if x.shape.num_elements() == 1 else x for x in values]
        loc, scale = sum(values[len(self.factors) :], 0.0), math.prod(values[: len(self.factors)])
        return Effect(loc, tf.broadcast_to(scale, like.shape))


def read_product(part: tf.Tensor, sources: Mapping[str, str], readable: set[str]) -> Product | None:
    """Follows the part through the graph, for as long as it is only scaled, and then shifted, by `readable` sources."""
    product, tensor, shape = Product([], []), part, tuple(part.shape)
    while part.shape.num_elements() >= MIN_EFFECTS and (found := only_reader(tensor)) is not None:
        op, index = found
        if op.type == "GatherV2" and index == 0:
            shape = ()  # Elements are repeated from here on, and only a single number treats all copies alike.
        elif op.type in ("Add", "AddV2") or (op.type == "Mul" and not product.terms):
            other = op.inputs[1 - index]
            if not (_fits(other, shape) and sources_of([other], sources) <= readable and can_repeat(other, sources)):
                break
            (product.factors if op.type == "Mul" else product.terms).append(other)
        else:
            break
        tensor = op.outputs[0]
    return product if sources_of(product.factors, sources) else None


def _fits(x: tf.Tensor, shape: tuple[int, ...]) -> bool:
    if not x.shape.is_fully_defined():
        return False
    sizes = x.shape.as_list()
    pairs = zip(sizes[::-1], shape[::-1], strict=False)
    return math.prod(sizes) == 1 or (len(sizes) <= len(shape) and all(size in (1, own) for size, own in pairs))
