"""A TFP distribution, joint or plain, as a model whose state is one unconstrained array [chains, d]."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import distributions as tfd

from entropy_hmc._checks import did_you_mean
from entropy_hmc._graph.tracing import fresh_function
from entropy_hmc._graph.vectorise import Outputs, Vectorised, gradient_of
from entropy_hmc._model.centring.sited import SitedModel
from entropy_hmc._model.centring.survey import survey
from entropy_hmc._model.data.doubts import doubts_about, misaligned_rows
from entropy_hmc._model.data.gaps import check_nothing_reads_gaps, fill_gaps
from entropy_hmc._model.data.values import as_array, as_tensor, by_dotted_name, check_observed_shape
from entropy_hmc._model.families import family
from entropy_hmc._model.layout import Layout
from entropy_hmc._model.model import DEFAULT_NUM_CHAINS, Centring, Data, flatten_named
from entropy_hmc._model.walk import walk

# Stan's choice: the unconstrained coordinates start uniformly within this distance of zero.
START_RADIUS = 2.0
# Retries cycle through these multiples of the radius, since the support may lie nearer to zero or further away.
RETRY_WIDTHS = (1.0, 1.0, 0.1, 1.0, 10.0, 0.01, 100.0)
MAX_START_ATTEMPTS = 100


class DistributionModel:
    """Writes the density for one point, and maps it over the chains."""

    def __init__(
        self,
        distribution: Any,
        observed: Any,
        initial_state: Any,
        num_chains: int | None,
        allows_gaps: bool,
        has_seams: bool = False,
    ) -> None:
        given = by_dotted_name(observed, "observed")
        if isinstance(distribution, tfp.experimental.distributions.JointDistributionPinned):
            pins = by_dotted_name(distribution.pins, "pins")
            if twice := sorted(pins.keys() & given.keys()):
                raise ValueError(f"{twice} are pinned in the model and given in `observed` too. Give each once.")
            distribution, given = distribution.distribution, pins | given
        self.warnings: tuple[str, ...] = ()
        self._layout = Layout(distribution, has_seams)
        self.missing = self._layout.gaps
        self.observed: Data = self._lay_out(given, allows_gaps)
        self._data_doubts: tuple[str, ...] = self.warnings
        self.warnings += tuple(misaligned_rows(given, distribution))
        check_nothing_reads_gaps(self._layout, self.observed)
        self.spans = {name: latent.span for name, latent in self._layout.latents.items()}
        self.size, self._dtype = self._layout.size, self._layout.dtype
        self._initial_values = self._read_initial_state(initial_state)
        self.has_initial_state = bool(self._initial_values)
        self.num_chains = self._count_chains(num_chains)
        self._vectorised = Vectorised(self._outputs, tf.zeros(self.size, self._dtype), self.observed)
        self._batch_verdicts: dict[int, bool] = {}

    def log_prob(self, state: tf.Tensor, observed: Data) -> tf.Tensor:
        if self._vectorised.has_loop and self._takes_batches(state.shape[0]):
            return tf.reduce_sum(self._stacked_terms(state, observed), -1)
        return self._vectorised.log_prob(state, observed)

    def constrain(self, state: tf.Tensor, observed: Data) -> dict[str, tf.Tensor]:
        (values,) = self._vectorised(("values",), state, observed)
        return {name: values[name] for name in self._layout.shapes}

    @functools.cached_property
    def centring(self) -> Centring | None:
        if len(self._layout.latents) == 1:
            return None
        found = survey(self._layout, self.observed, reads_products=not self._vectorised.has_loop)
        return SitedModel(self._layout, found, self.observed, self._takes_batches) if found.names else None

    def propose_start(self, rng: np.random.Generator, attempt: int) -> tf.Tensor | None:
        if attempt == (len(RETRY_WIDTHS) if self._initial_values else MAX_START_ATTEMPTS):
            return None
        radius = START_RADIUS * RETRY_WIDTHS[attempt % len(RETRY_WIDTHS)]
        points = tf.constant(rng.uniform(-radius, radius, (self.num_chains, self.size)), self._dtype)
        if not self._initial_values:
            return points
        return tf.stack([self._with_initial_values(point, chain) for chain, point in enumerate(points)])

    def rival_start(self, rng: np.random.Generator) -> tf.Tensor | None:
        """Draws from the prior, which knows the scale of a model in raw units and where a mixture's modes are."""
        if self._initial_values:
            return None
        seeds = rng.integers(2**31, size=(self.num_chains, len(self._layout.latents), 2), dtype=np.int32)
        noise = tf.constant(rng.standard_normal((self.num_chains, self.size)), self._dtype)
        try:
            return tf.stack(
                [self._draw_from_prior(*x, self.observed) for x in zip(tf.constant(seeds), noise, strict=True)]
            )
        except (NotImplementedError, tf.errors.InvalidArgumentError):  # An improper prior, or a draw that overflows.
            return None

    def explain_bad_start(self, state: tf.Tensor) -> str:
        terms = self._layout.run(state[0], self.observed).terms
        names = [name for name, term in terms.items() if not np.isfinite(term)]
        if not names:
            return (
                "The log density is finite but its gradient is not. Look for a square root or norm at zero, or a "
                "tf.where whose unused branch is NaN, or give `initial_state`."
            )
        return "".join(f"{text} " for text in self._data_doubts) + (
            f"The log density of {', '.join(map(repr, names))} is not finite. Check that its observed and initial "
            "values lie in its support and that the arrays it depends on hold no NaN, or give `initial_state`."
        )

    def _outputs(self, point: tf.Tensor, observed: Data, with_density: bool) -> Outputs:
        run = self._layout.run(point, observed, with_density=with_density)
        return {
            "terms": lambda: tf.stack(list(run.terms.values())),
            "log_prob": lambda: run.log_prob,
            "gradient": lambda: gradient_of(run.log_prob, [point]),
            "values": run.values,
        }

    def _stacked_terms(self, state: tf.Tensor, observed: Data) -> tf.Tensor:
        return self._layout.run(state, observed).stacked_terms()

    def _takes_batches(self, num_chains: int) -> bool:
        """Whether the model, given this many points at once, has the same terms at each as it has given one."""
        if num_chains not in self._batch_verdicts:
            with tf.init_scope():
                points = tf.constant(np.random.default_rng(0).uniform(-1, 1, (num_chains, self.size)), self._dtype)
                verdict = self._vectorised.agrees_with(self._stacked_terms, points, self.observed)
            self._batch_verdicts[num_chains] = verdict
        return self._batch_verdicts[num_chains]

    def _lay_out(self, given: dict[str, Any], allows_gaps: bool) -> dict[str, Any]:
        """Gives each latent part its slots, and returns the observed values as tensors."""
        observed: dict[str, Any] = {}
        names: list[str] = []
        refusals: list[ValueError] = []

        def visit(name: str, part: tfd.Distribution) -> Any:
            dtypes = flatten_named(part.dtype, name)
            names.extend(dtypes)
            if dtypes.keys() <= given.keys():
                if tf.nest.is_nested(part.dtype):
                    tensors = {k: as_tensor(given[k], dtype, f"observed['{k}']") for k, dtype in dtypes.items()}
                    observed[name] = _pack_named(part.dtype, tensors, name)
                else:
                    observed[name] = self._read_observed(name, part, given[name], allows_gaps)
                return observed[name]
            if dtypes.keys() & given.keys():
                raise ValueError(f"{list(dtypes)} come from one distribution. Observe all of them, or none.")
            try:
                return self._layout.add(name, part)
            except ValueError as refusal:
                # Walk on, because a misspelt name in `observed` is the likelier cause and is known only at the end.
                refusals.append(refusal)
                return part.sample(seed=(0, 0))

        walk(self._layout.distribution, visit)
        _check_names(given, names, "observed")
        if refusals:
            raise refusals[0]
        if not self._layout.size:
            raise ValueError("The model has no latent variable left to sample. Leave at least one out of `observed`.")
        return observed

    def _read_observed(self, name: str, part: tfd.Distribution, given: Any, allows_gaps: bool) -> tf.Tensor:
        label = f"observed['{name}']"
        array = as_array(given, label)
        check_observed_shape(name, array, part)
        gaps = np.isnan(array)
        filled = array
        if allows_gaps and gaps.any():
            self._layout.gaps[name], filled = gaps, fill_gaps(name, part, array)
        cure = 'Drop those rows, or pass missing="impute" to leave them out of the likelihood and predict them.'
        value = as_tensor(filled, part.dtype, label, cure)
        self.warnings += tuple(doubts_about(name, part, array))
        return value

    def _read_initial_state(self, initial_state: Any) -> dict[str, np.ndarray]:
        is_named = hasattr(initial_state, "items") or hasattr(initial_state, "_asdict")
        if initial_state is not None and not is_named and len(self._layout.shapes) == 1:
            initial_state = dict.fromkeys(self._layout.shapes, initial_state)
        given = by_dotted_name(initial_state, "initial_state")
        _check_names(given, list(self._layout.shapes), "initial_state")
        values = {name: as_tensor(x, tf.float64, f"initial_state['{name}']").numpy() for name, x in given.items()}
        for name, value in values.items():
            if self._layout.shapes[name] not in (value.shape, value.shape[1:]):
                raise ValueError(
                    f"initial_state['{name}'] has shape {value.shape}. It needs the variable's shape, "
                    f"{self._layout.shapes[name]}, with or without a leading axis of chains."
                )
        return values

    def _count_chains(self, num_chains: int | None) -> int:
        counts = {
            f"initial_state['{k}']": len(x)
            for k, x in self._initial_values.items()
            if x.shape != self._layout.shapes[k]
        }
        if num_chains is not None:
            counts["num_chains"] = num_chains
        if len(set(counts.values())) > 1:
            raise ValueError(f"These disagree on the number of chains: {counts}.")
        return next(iter(counts.values()), DEFAULT_NUM_CHAINS)

    def _with_initial_values(self, point: tf.Tensor, chain: int) -> tf.Tensor:
        values = {k: x if x.shape == self._layout.shapes[k] else x[chain] for k, x in self._initial_values.items()}
        coordinates = self._layout.split(point)

        def choose(name: str, part: tfd.Distribution, bijector: tfp.bijectors.Bijector) -> Any:
            leaves = flatten_named(bijector.forward(coordinates[name]), name)
            leaves = {key: tf.cast(values.get(key, leaf), leaf.dtype) for key, leaf in leaves.items()}
            return _pack_named(part.dtype, leaves, name)

        return self._unconstrain(choose, self.observed)

    @functools.cached_property
    def _draw_from_prior(self) -> Callable[[tf.Tensor, tf.Tensor, Data], tf.Tensor]:
        def draw(seeds: tf.Tensor, noise: tf.Tensor, observed: Data) -> tf.Tensor:
            seed_of, noise_of = (
                dict(zip(self._layout.latents, tf.unstack(seeds), strict=True)),
                self._layout.split(noise),
            )

            def choose(name: str, part: tfd.Distribution, _: tfp.bijectors.Bijector) -> Any:
                """Most parts are normal, and TFP's sampler is slow to trace."""
                if family(part) == "Normal":
                    return noise_of[name] * part.scale + part.loc
                return part.sample(seed=seed_of[name])

            return self._unconstrain(choose, observed)

        return fresh_function(draw)

    def _unconstrain(self, choose: Callable[..., Any], observed: Data) -> tf.Tensor:
        """Returns the point at which each latent part has the value `choose(name, part, bijector)`."""
        coordinates: dict[str, Any] = {}

        def visit(name: str, part: tfd.Distribution) -> Any:
            if name not in self._layout.latents:
                return observed[name] if name in observed else part.mean()
            bijector = self._layout.bijector(name, part)
            value = choose(name, part, bijector)
            coordinates[name] = bijector.inverse(value)
            return value

        walk(self._layout.distribution, visit)
        return self._layout.join(coordinates)


def _pack_named(structure: Any, leaves: dict[str, tf.Tensor], name: str) -> Any:
    """The inverse of `flatten_named`."""
    positions = tf.nest.pack_sequence_as(structure, list(range(len(leaves))))
    keys = {position: key for key, position in flatten_named(positions, name).items()}
    return tf.nest.map_structure(lambda position: leaves[keys[position]], positions)


def _check_names(given: Data, names: list[str], keyword: str) -> None:
    for name in given:
        if name not in names:
            guess = did_you_mean(name, names)
            raise ValueError(f"`{keyword}` names '{name}', which is not among the model's variables {names}.{guess}")
