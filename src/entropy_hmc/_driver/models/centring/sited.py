"""A model's density and values in sited coordinates."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._driver.models.centring.forms import Form, read_form
from entropy_hmc._driver.models.centring.sites import Sites, regress
from entropy_hmc._driver.models.centring.survey import Survey
from entropy_hmc._driver.models.layout import Layout, Run
from entropy_hmc._driver.models.model import Data
from entropy_hmc._driver.models.vectorise import Outputs, Vectorised, gradient_of


class SitedModel:
    """Implements `Centring` for a distribution. `takes_batches(n)` says if the model may run on n points at once."""

    def __init__(self, layout: Layout, survey: Survey, observed: Data, takes_batches: Callable[[int], bool]) -> None:
        self.names = survey.names
        self.feeds_scale = survey.feeds_scale
        self._layout = layout
        self._affine_chains = survey.affine_chains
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

    def evidence(self, u: tf.Tensor, observed: Data, sites: Sites) -> tuple[tf.Tensor, tf.Tensor]:
        if not self._runs_as_batch(u):
            x, gradient = self._forward(("written", "evidence"), u, self._inputs(observed, sites), with_density=True)
            return x, gradient
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch(u := tf.convert_to_tensor(u))
            run, written = self._run(u, observed, sites)
            terms = run.stacked_terms()
        gradients = tape.gradient(terms, written, unconnected_gradients=tf.UnconnectedGradients.ZERO)
        return self._overwrite(u, written), self._overwrite(tf.zeros_like(u), gradients)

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
        run, written = self._run(u, *inputs, with_density)
        gradients = functools.cache(lambda: gradient_of(run.log_prob, [u, *written.values()]))

        def evidence() -> tf.Tensor:
            found = {name: gradients()[index] for index, name in enumerate(written, 1) if index in gradients()}
            return self._overwrite(tf.zeros_like(u), found)

        return {
            "log_prob": lambda: run.log_prob,
            "gradient": lambda: {0: gradients()[0]},
            "values": run.values,
            "written": lambda: self._overwrite(u, written),
            "evidence": evidence,
        }

    def _inverse_outputs(self, x: tf.Tensor, inputs: tuple[Data, Sites], with_density: bool) -> Outputs:
        sites, sited = self._by_part(inputs[1]), {}

        def place(name: str, part: tfd.Distribution, free: Any) -> tuple[Any, None]:
            if name in sites:
                sited[name] = self._form(name, part, free).inverse(free, sites[name])
            return free, None

        self._layout.run(x, inputs[0], place, with_density=False)
        return {"u": lambda: self._overwrite(x, sited)}

    def _run(
        self, u: tf.Tensor, observed: Data, sites: Sites, with_density: bool = True
    ) -> tuple[Run, dict[str, tf.Tensor]]:
        """Also returns the tensors by which the rest of the model knows the sited parts."""
        by_part, written = self._by_part(self._inputs(observed, sites)[1]), {}

        def place(name: str, part: tfd.Distribution, u: Any) -> tuple[Any, tf.Tensor | None]:
            if name not in by_part:
                return u, None
            x, log_prob = self._form(name, part, u).forward(u, by_part[name])
            written[name] = tf.identity(x)
            return written[name], log_prob

        return self._layout.run(u, observed, place, with_density), written

    def _form(self, name: str, part: tfd.Distribution, like: tf.Tensor) -> Form:
        form = read_form(part, like, name in self._affine_chains)
        if form is None:
            raise ValueError(f"'{name}' changes its family from one run of the model to the next.")
        return form

    def _by_part(self, sites: Sites) -> dict[str, Sites]:
        precision, pull = map(self._layout.split, sites)
        return {name: Sites(precision[name], pull[name]) for name in self.names}

    def _overwrite(self, point: tf.Tensor, parts: dict[str, tf.Tensor]) -> tf.Tensor:
        return self._layout.join(self._layout.split(point) | parts, tuple(point.shape[:-1]))

    def _runs_as_batch(self, points: tf.Tensor) -> bool:
        return self._forward.has_loop and self._takes_batches(points.shape[0])
