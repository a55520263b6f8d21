"""A model's density and values in sited coordinates."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._graph.vectorise import Outputs, Vectorised, gradient_of
from entropy_hmc._model.centring.forms import Form, read_form
from entropy_hmc._model.centring.products import Effect
from entropy_hmc._model.centring.sites import Evidence, Sites, regress
from entropy_hmc._model.centring.survey import Survey
from entropy_hmc._model.layout import Layout, Trace
from entropy_hmc._model.model import Data


class SitedModel:
    """Implements `Centring` for a distribution. `takes_batches(n)` says if the model may run on n points at once."""

    def __init__(self, layout: Layout, survey: Survey, observed: Data, takes_batches: Callable[[int], bool]) -> None:
        self.names = survey.names
        self.centred_names = tuple(name for name in survey.names if name not in survey.products)
        self.feeds_scale = survey.feeds_scale
        self._layout = layout
        self._survey = survey
        self._example = (tf.TensorSpec([layout.size], layout.dtype), (observed, self.initial_sites()))
        self._takes_batches = takes_batches
        self._is_sited = np.zeros(layout.size, bool)
        for name in self.names:
            self._is_sited[layout.latents[name].span] = True

    def log_prob(self, u: tf.Tensor, observed: Data, sites: Sites) -> tf.Tensor:
        if self._runs_as_batch(u):
            return tf.reduce_sum(self._run(u, observed, sites)[0].stacked_terms(), -1)
        return self._forward.log_prob(u, self._inputs(observed, sites))

    def constrain(self, u: tf.Tensor, observed: Data, sites: Sites) -> dict[str, tf.Tensor]:
        (values,) = self._forward(("values",), u, self._inputs(observed, sites))
        return {name: values[name] for name in self._layout.shapes}

    def to_written(self, u: tf.Tensor, observed: Data, sites: Sites) -> tf.Tensor:
        return self._forward(("written",), u, self._inputs(observed, sites))[0]

    def from_written(self, x: tf.Tensor, observed: Data, sites: Sites) -> tf.Tensor:
        return self._backward(("u",), x, self._inputs(observed, sites))[0]

    def evidence(self, u: tf.Tensor, observed: Data, sites: Sites) -> Evidence:
        if not self._runs_as_batch(u):
            return Evidence(*self._forward(Evidence._fields, u, self._inputs(observed, sites), with_density=True))
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(u := tf.convert_to_tensor(u))
            run, written, _ = self._run(u, observed, sites)
            terms = run.stacked_terms()
        gradients = tape.gradient(terms, written, unconnected_gradients=tf.UnconnectedGradients.ZERO)
        x = self._overwrite(u, written)
        return Evidence(x, x, self._overwrite(tf.zeros_like(u), gradients))

    def initial_sites(self) -> Sites:
        return Sites(*np.zeros((2, self._layout.size), self._layout.dtype.as_numpy_dtype))

    def fit_sites(self, x: np.ndarray, gradient: np.ndarray) -> Sites:
        sites = np.array(self.initial_sites())
        with np.errstate(over="ignore"):
            sites[:, self._is_sited] = regress(*(np.asarray(y, float)[:, self._is_sited] for y in (x, gradient)))
        return Sites(*np.where(np.isfinite(sites).all(0), sites, 0))

    @functools.cached_property
    def _forward(self) -> Vectorised:
        return Vectorised(self._outputs, *self._example)

    @functools.cached_property
    def _backward(self) -> Vectorised:
        return Vectorised(self._inverse_outputs, *self._example)

    def _inputs(self, observed: Data, sites: Sites) -> tuple[Data, Sites]:
        return observed, Sites(*(tf.convert_to_tensor(field, self._layout.dtype) for field in sites))

    def _outputs(self, u: tf.Tensor, inputs: tuple[Data, Sites], with_density: bool) -> Outputs:
        run, written, effects = self._run(u, *inputs, with_density)
        gradients = functools.cache(lambda: gradient_of(run.log_prob, [u, *written.values()]))

        def slopes() -> tf.Tensor:
            found = {name: gradients()[index] for index, name in enumerate(written, 1) if index in gradients()}
            found |= {name: found[name] / effect.scale for name, effect in effects.items() if name in found}
            return self._overwrite(tf.zeros_like(u), found)

        return {
            "log_prob": lambda: run.log_prob,
            "gradient": lambda: {0: gradients()[0]},
            "values": run.values,
            "written": lambda: self._overwrite(u, written),
            "effects": lambda: self._overwrite(
                u, written | {name: loc + scale * written[name] for name, (loc, scale) in effects.items()}
            ),
            "slopes": slopes,
        }

    def _inverse_outputs(self, x: tf.Tensor, inputs: tuple[Data, Sites], with_density: bool) -> Outputs:
        sites, sited = self._by_part(inputs[1]), {}
        for name in self._survey.products:
            sites[name] = self._effect(name, self._layout.split(x)).sites_on_part(sites[name])

        def place(name: str, part: tfd.Distribution, free: Any) -> tuple[Any, None]:
            if name in sites:
                sited[name] = self._form(name, part, free).inverse(free, sites[name])
            return free, None

        self._layout.run(x, inputs[0], place, with_density=False)
        return {"u": lambda: self._overwrite(x, sited)}

    def _run(
        self, u: tf.Tensor, observed: Data, sites: Sites, with_density: bool = True
    ) -> tuple[Trace, dict[str, tf.Tensor], dict[str, Effect]]:
        """Also returns the tensors by which the rest of the model knows the sited parts, and what it makes of some."""
        by_part, effects = self._by_part(self._inputs(observed, sites)[1]), {}
        written: dict[str, tf.Tensor] = {}

        def place(name: str, part: tfd.Distribution, free: Any) -> tuple[Any, tf.Tensor | None]:
            if name not in by_part:
                return free, None
            if name in self._survey.products:
                effects[name] = self._effect(name, self._layout.split(u) | written)
                by_part[name] = effects[name].sites_on_part(by_part[name])
            x, log_prob = self._form(name, part, free).forward(free, by_part[name])
            written[name] = tf.identity(x)
            return written[name], log_prob

        return self._layout.run(u, observed, place, with_density), written, effects

    def _effect(self, name: str, parts: dict[str, Any]) -> Effect:
        known = dict(self._survey.captures)
        for part, names in self._survey.coordinates.items():
            known.update(zip(names, tf.nest.flatten(parts[part]), strict=True))
        return self._survey.products[name].effect(known, parts[name])

    def _form(self, name: str, part: tfd.Distribution, like: tf.Tensor) -> Form:
        form = read_form(part, like, name in self._survey.affine_chains)
        if form is None:
            raise ValueError(f"'{name}' changes its family from one run of the model to the next.")
        return form

    def _by_part(self, sites: Sites) -> dict[str, Sites]:
        precision, pull = map(self._layout.split, sites)
        return {name: Sites(precision[name], pull[name]) for name in self.names}

    def _overwrite(self, point: tf.Tensor, parts: dict[str, tf.Tensor]) -> tf.Tensor:
        return self._layout.join(self._layout.split(point) | parts, tuple(point.shape[:-1]))

    def _runs_as_batch(self, points: tf.Tensor) -> bool:
        """Products were traced for one point."""
        return self._forward.has_loop and not self._survey.products and self._takes_batches(points.shape[0])
