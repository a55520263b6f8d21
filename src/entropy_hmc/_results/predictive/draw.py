"""The model's run for one draw, as it is traced into a graph."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._model.model import flatten_named
from entropy_hmc._model.walk import walk
from entropy_hmc._results.predictive import parts
from entropy_hmc._results.predictive.roles import Matching, Role, gaps_of, unsamplable

Tensors = dict[str, tf.Tensor]


class DrawWalker:
    """Walks the model with one draw of the fit, and knows from the graph which latent parts each result rests on.

    Args:
      plan: The role of each part.
      draw: The fit's values at one draw.
      seeds: A seed for each part, [parts, 2].
    """

    def __init__(self, plan: Matching, draw: Mapping[str, tf.Tensor], seeds: tf.Tensor) -> None:
        self._plan, self._draw, self._seeds = plan, draw, seeds
        self._indices = {name: index for index, name in enumerate(plan.steps)}
        self._latent_of: dict[tf.Operation, str] = {}

    def simulate(self, names: list[str]) -> Tensors:
        """Returns the named values, with the observed parts drawn afresh."""
        values: Tensors = {}

        def visit(name: str, part: tfd.Distribution) -> Any:
            step = self._plan.steps[name]
            value = self._sample(name, part) if step.role is Role.OBSERVED else self._unobserved(name, part)
            leaves = flatten_named(value, name)
            values.update(leaves)
            if step.role is not Role.OBSERVED or step.data is None or self._rests_on(leaves):
                return value
            # Data that no parameter explains, such as a pinned scale, are a constant to the parts that follow.
            given = flatten_named(parts.pack(name, part, step.example), name)
            filled = {k: tf.where(gaps_of(x), leaves[k], given[k]) for k, x in step.data.items() if gaps_of(x).any()}
            return parts.pack(name, part, given | filled)

        walk(self._plan.distribution, visit)
        return self._checked({name: values[name] for name in names}, Role.OMITTED)

    def log_likelihood(self) -> Tensors:
        """Returns the pointwise log density of each observed part, with zero at its gaps."""
        terms: Tensors = {}

        def visit(name: str, part: tfd.Distribution) -> Any:
            step = self._plan.steps[name]
            if step.role is not Role.OBSERVED:
                return self._unobserved(name, part)
            if step.data is None:
                raise ValueError(
                    f"This model gives '{name}' the shape {next(iter(step.own_shapes.values()))}, which the fit's data "
                    f"do not have. To score other data, pin them: model.experimental_pin({name}=values)."
                )
            value = parts.pack(name, part, step.example)
            if tf.nest.is_nested(part.dtype):
                terms[name] = part.log_prob(value)
            else:
                term = parts.pointwise_log_prob(part, value)
                terms[name] = tf.where(gaps_of_terms(step.data[name], term.shape.rank), tf.zeros_like(term), term)
            return value

        walk(self._plan.distribution, visit)
        return self._checked(terms, Role.OMITTED, Role.NEW)

    def _unobserved(self, name: str, part: tfd.Distribution) -> Any:
        step = self._plan.steps[name]
        if step.role is Role.PINNED:
            return parts.pack(name, part, step.example)
        if step.role is Role.DERIVED:
            value = part.mean()
            # Another model may derive it from other covariates, so the fit's draws of it stand in only for its own.
            if not (self._plan.is_own_model and name in self._draw and self._rests_on({name: value}, Role.OMITTED)):
                return value
        if step.role is Role.NEW:
            value = self._sample(name, part)
        else:
            value = parts.pack(name, part, step.example if step.role is Role.OMITTED else self._draw)
        value = tf.nest.map_structure(tf.identity, value)
        self._latent_of.update({leaf.op: name for leaf in tf.nest.flatten(value)})
        return value

    def _sample(self, name: str, part: tfd.Distribution) -> Any:
        step, seed = self._plan.steps[name], self._seeds[self._indices[name]]
        try:
            if tf.nest.is_nested(part.dtype):
                return part.sample(seed=seed)
            shape = tuple(step.example[name].shape)
            return tf.ensure_shape(parts.draw(part, step.own_shapes[name], shape, seed), shape)
        except NotImplementedError:
            raise unsamplable(name, part) from None

    def _rests_on(self, tensors: Tensors, *roles: Role) -> list[str]:
        """The latent parts that feed these tensors, of any role or of the given ones."""
        pending = [tensor.op for tensor in tensors.values() if tf.is_symbolic_tensor(tensor)]
        seen = set(pending)
        while pending:
            parents = {tensor.op for tensor in pending.pop().inputs} - seen
            seen |= parents
            pending.extend(parents)
        found = {self._latent_of[op] for op in seen & self._latent_of.keys()}
        return [name for name, step in self._plan.steps.items() if name in found and (step.role in roles or not roles)]

    def _checked(self, results: Tensors, *unknown: Role) -> Tensors:
        """Refuses results that would rest on a prior where the user expects the posterior."""
        if names := self._rests_on(results, *unknown):
            is_omitted = any(self._plan.steps[name].role is Role.OMITTED for name in names)
            cure = "Sample again with them among `var_names`" if is_omitted else "Use the fit's names, or pin them"
            raise ValueError(f"The observed parts depend on {names}, of which the fit has no draws. {cure}.")
        return results


def gaps_of_terms(data: np.ndarray, rank: int) -> np.ndarray:
    """Which pointwise terms, with `rank` axes, belong to missing data."""
    return np.asarray(gaps_of(data).any(tuple(range(rank, data.ndim))))
