"""A model's density and values in sited coordinates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._driver.models.centring.forms import Form, read_form
from entropy_hmc._driver.models.centring.sites import Sites, regress
from entropy_hmc._driver.models.centring.survey import Survey
from entropy_hmc._driver.models.layout import Layout, Place
from entropy_hmc._driver.models.model import Data
from entropy_hmc._driver.models.vectorise import log_prob_of_chains, map_chains


class SitedModel:
    """Implements `Centring` for a distribution. `takes_batches(n)` says if the model may run on n points at once."""

    def __init__(self, layout: Layout, survey: Survey, has_loop: bool, takes_batches: Callable[[int], bool]) -> None:
        self.names = survey.names
        self.feeds_scale = survey.feeds_scale
        self._layout = layout
        self._affine_chains = survey.affine_chains
        self._has_loop = has_loop or survey.has_loop
        self._takes_batches = takes_batches
        self._is_sited = np.zeros(layout.size, bool)
        for name in self.names:
            self._is_sited[layout.latents[name].span] = True

    def log_prob(self, u: tf.Tensor, observed: Data, sites: Sites) -> tf.Tensor:
        def log_prob(u: tf.Tensor) -> tf.Tensor:
            return tf.reduce_sum(self._layout.stacked_terms(u, observed, self._place(sites)), -1)

        return log_prob(u) if self._runs_as_batch(u) else log_prob_of_chains(log_prob, u, self._has_loop)

    def constrain(self, u: tf.Tensor, observed: Data, sites: Sites) -> dict[str, tf.Tensor]:
        return map_chains(lambda u: self._layout.values(u, observed, self._place(sites)), u, self._has_loop)

    def to_written(self, u: tf.Tensor, observed: Data, sites: Sites) -> tf.Tensor:
        def convert(u: tf.Tensor) -> tf.Tensor:
            written: dict[str, tf.Tensor] = {}
            self._layout.values(u, observed, self._place(sites, written))
            return self._overwrite(u, written)

        return self._map(convert, u)

    def from_written(self, x: tf.Tensor, observed: Data, sites: Sites) -> tf.Tensor:
        def convert(x: tf.Tensor) -> tf.Tensor:
            sited = {}

            def place(name: str, part: tfd.Distribution, free: Any) -> tuple[Any, None]:
                if name in self.names:
                    sited[name] = self._form(name, part, free).inverse(free, self._sites_of(name, sites))
                return free, None

            self._layout.values(x, observed, place)
            return self._overwrite(x, sited)

        return self._map(convert, x)

    def evidence(self, u: tf.Tensor, observed: Data, sites: Sites) -> tuple[tf.Tensor, tf.Tensor]:
        def at(u: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            written: dict[str, tf.Tensor] = {}
            with tf.GradientTape(watch_accessed_variables=False) as tape:
                terms = self._layout.stacked_terms(u, observed, self._place(sites, written, tape.watch))
            gradients = tape.gradient(terms, written, unconnected_gradients=tf.UnconnectedGradients.ZERO)
            return self._overwrite(u, written), self._overwrite(tf.zeros_like(u), gradients)

        return self._map(at, u)

    def initial_sites(self) -> Sites:
        return Sites(*np.zeros((2, self._layout.size), self._layout.dtype.as_numpy_dtype))

    def fit_sites(self, x: np.ndarray, gradient: np.ndarray) -> Sites:
        sites = np.array(self.initial_sites())
        with np.errstate(over="ignore"):
            sites[:, self._is_sited] = regress(*(np.asarray(y, float)[:, self._is_sited] for y in (x, gradient)))
        return Sites(*np.where(np.isfinite(sites).all(0), sites, 0))

    def _place(self, sites: Sites, written: dict[str, tf.Tensor] | None = None, watch: Any = None) -> Place:
        """Maps the sited parts, and notes in `written` the tensors by which the rest of the model knows them."""

        def place(name: str, part: tfd.Distribution, u: Any) -> tuple[Any, tf.Tensor | None]:
            if name not in self.names:
                return u, None
            x, log_prob = self._form(name, part, u).forward(u, self._sites_of(name, sites))
            if written is not None:
                x = written[name] = tf.identity(x)
            if watch is not None:
                watch(x)
            return x, log_prob

        return place

    def _form(self, name: str, part: tfd.Distribution, like: tf.Tensor) -> Form:
        form = read_form(part, like, name in self._affine_chains)
        if form is None:
            raise ValueError(f"'{name}' changes its family from one run of the model to the next.")
        return form

    def _sites_of(self, name: str, sites: Sites) -> Sites:
        return Sites(*(self._layout.latents[name].read(tf.convert_to_tensor(field)) for field in sites))

    def _overwrite(self, point: tf.Tensor, parts: dict[str, tf.Tensor]) -> tf.Tensor:
        pieces, end = [], 0
        for name in self.names:
            latent = self._layout.latents[name]
            flat = tf.reshape(tf.cast(parts[name], point.dtype), [*point.shape[:-1], latent.size])
            pieces += [point[..., end : latent.span.start], flat]
            end = latent.span.stop
        return tf.concat([*pieces, point[..., end:]], -1)

    def _runs_as_batch(self, points: tf.Tensor) -> bool:
        return self._has_loop and self._takes_batches(points.shape[0])

    def _map(self, function: Callable[[tf.Tensor], Any], points: tf.Tensor) -> Any:
        return function(points) if self._runs_as_batch(points) else map_chains(function, points, self._has_loop)
