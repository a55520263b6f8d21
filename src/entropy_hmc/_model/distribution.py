"""A TFP distribution, joint or plain, as a model whose state is one unconstrained array [chains, d]."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import distributions as tfd

from entropy_hmc._checks import did_you_mean, quoted
from entropy_hmc._core.maps.linear import DEFAULT_NUM_CHAINS
from entropy_hmc._graph.dependencies import sources_of
from entropy_hmc._graph.gradients import gradient_of
from entropy_hmc._graph.lifetime import trace_model
from entropy_hmc._graph.tracing import Function, in_blocks
from entropy_hmc._graph.vectorise import Outputs, Vectorised
from entropy_hmc._machine import TooLarge, check_run_size
from entropy_hmc._model.centring.centred import Centring
from entropy_hmc._model.centring.dependencies import read_dependencies
from entropy_hmc._model.centring.partial import PartiallyCentred
from entropy_hmc._model.centring.sites import Sites
from entropy_hmc._model.centring.structure import find_structure
from entropy_hmc._model.check.comparison import Comparison
from entropy_hmc._model.check.reference import Reference
from entropy_hmc._model.data_warnings import data_warnings, misaligned_rows
from entropy_hmc._model.families import MOVABLE_BOUNDS, family, has_own_density, unwrap, within
from entropy_hmc._model.layout import GAPS, Layout
from entropy_hmc._model.model import Model
from entropy_hmc._model.observed import as_array, as_tensor, by_dotted_name, check_observed_shape, fill_gaps
from entropy_hmc._model.rewrites import rewriting
from entropy_hmc._model.supports import Innermost, NotContinuous, innermost_support
from entropy_hmc._model.traced import explaining_trace_errors
from entropy_hmc._model.walk import parents_of, walk_with_names
from entropy_hmc._nests import Data, flatten_named, pack_named

# Stan's choice: the unconstrained coordinates start uniformly within this distance of zero.
START_RADIUS = 2.0
# Retries cycle through these multiples of the radius, since the support may lie nearer to zero or further away.
RETRY_WIDTHS = (1.0, 1.0, 0.1, 1.0, 10.0, 0.01, 100.0)
MAX_START_ATTEMPTS = 100


class DistributionModel(Model):
    """Writes the density for one point, and maps it over the chains. `parts` has each part as it is at the origin."""

    def __init__(
        self,
        distribution: Any,
        observed: Any,
        initial_state: Any,
        num_chains: int | None,
        allows_gaps: bool,
        innermost: Innermost = innermost_support,
    ) -> None:
        given = by_dotted_name(observed, "observed")
        if isinstance(distribution, tfp.experimental.distributions.JointDistributionPinned):
            pins = by_dotted_name(distribution.pins, "pins")
            if twice := sorted(pins.keys() & given.keys()):
                raise ValueError(f"{twice} are pinned in the model and given in `observed` too. Give each once.")
            distribution, given = distribution.distribution, pins | given
        self.layout, self.parts = Layout(distribution, innermost), dict[str, tfd.Distribution]()
        self.observed, self.missing = self._lay_out(given, allows_gaps), self.layout.gaps
        self._data_warnings = self.warnings
        self.warnings += tuple(misaligned_rows(given, distribution))
        self.spans, self.size, self.dtype = self.layout.spans, self.layout.size, self.layout.dtype
        self.structure = tf.TensorSpec([self.size], self.dtype)
        if found := self.reader_of(self.missing, with_derived=True):
            raise ValueError(
                f"observed['{found[1]}'] has missing values, and '{found[0]}' depends on it. Only outcomes that "
                "nothing else reads can be left out. Make the missing entries a latent part of their own, and "
                "put them in place with tf.tensor_scatter_nd_update."
            )
        self._initial_values = self._read_initial_state(initial_state)
        self.has_initial_state = bool(self._initial_values)
        self.num_chains = self._count_chains(num_chains)
        check_run_size(self.num_chains, 0, 0, state_size=self.size, itemsize=self.dtype.size)
        self.vectorised: Any = Vectorised(self._outputs, self.structure, self.observed)

    @functools.cached_property
    def reference(self) -> Reference:  # type: ignore[override]
        """It is traced while XLA compiles."""
        with explaining_trace_errors():
            return self.layout.reference(self._names, lambda _: self.observed)

    def log_prob(self, state: tf.Tensor, observed: Data, sites: Any = ()) -> tf.Tensor:
        if sites and self.centring:
            return self.centring.log_prob(state, observed, sites)
        return self.vectorised.log_prob(state, observed)

    def constrain(self, state: tf.Tensor, observed: Data, sites: Any = ()) -> dict[str, tf.Tensor]:
        if sites and self.centring:
            (values,) = self.centring.outputs(("values",), state, observed, sites)
        else:
            (values,) = self.vectorised(("values",), state, observed)
        return {name: values[name] for name in self.layout.shapes}

    @functools.cached_property
    def centring(self) -> Centring | None:  # type: ignore[override]
        if len(self.layout.latents) == 1 or has_own_density(self.layout.distribution):
            return None

        def gradient(rows: np.ndarray) -> np.ndarray:
            if found.names:
                return inner.evidence(rows, Sites(0 * rows, 0 * rows)).gradient
            at = functools.partial(self.vectorised, ("log_prob", "gradient"), inputs=self.observed, with_density=True)
            return in_blocks(lambda x: at(x)[1].get(0, 0 * x), self.num_chains, self.dtype, rows)

        with rewriting("automatic centring"):
            found = read_dependencies(self.layout, self.observed, reads_products=not self.vectorised.has_loop)
            inner = PartiallyCentred(self.layout, found, self.observed, self.num_chains)
            inner.is_trusted = self.vectorised.is_trusted
            structure = find_structure(found, self.spans, gradient)
        return Centring(inner, found, structure) if found.names or structure.scales_effects else None

    def comparison(self, sites: Any = ()) -> Comparison:
        def as_written(x: tf.Tensor) -> Any:
            return self.vectorised(("latents",), x, self.observed)[0]

        steps = (
            self.centring.in_two_steps(sites, self.observed, as_written) if sites and self.centring else [as_written]
        )
        return Comparison(self.reference, self.layout.constraining(*steps))

    def propose_start(self, rng: np.random.Generator, attempt: int) -> tf.Tensor | None:
        if attempt == (len(RETRY_WIDTHS) if self._initial_values else MAX_START_ATTEMPTS):
            return None
        radius = START_RADIUS * RETRY_WIDTHS[attempt % len(RETRY_WIDTHS)]
        points = tf.constant(rng.uniform(-radius, radius, (self.num_chains, self.size)), self.dtype)
        if not self._initial_values:
            return points
        return tf.stack([self._with_initial_values(point, chain) for chain, point in enumerate(points)])

    def prior_start(self, rng: np.random.Generator) -> tf.Tensor | None:
        """Draws from the prior, which knows the scale of a model in raw units and where a mixture's modes are."""
        if all(x.values.keys() <= self._initial_values.keys() for x in self.layout.latents.values()):
            return None
        seeds = rng.integers(2**31, size=(self.num_chains, len(self.layout.latents), 2), dtype=np.int32)
        noise = tf.constant(rng.standard_normal((self.num_chains, self.size)), self.dtype)
        try:
            return tf.stack([self._draw_from_prior(seeds[i], noise[i], self._given(i)) for i in range(self.num_chains)])
        except (NotImplementedError, tf.errors.InvalidArgumentError):  # An improper prior, or a draw that overflows.
            return None

    def explain_bad_start(self, state: tf.Tensor) -> str:
        terms = self.layout.run(state[0], self.observed).terms
        names = [name for name, term in terms.items() if not np.isfinite(term)]
        if not names:
            return (
                "The log density is finite but its gradient is not. Look for a square root or norm at zero, or a "
                "tf.where whose unused branch is NaN, or give `initial_state`."
            )
        return "".join(f"{text} " for text in self._data_warnings) + (
            f"The log density of {quoted(names)} is not finite. Check that its observed and initial "
            "values lie in its support and that the arrays it depends on hold no NaN, or give `initial_state`."
        )

    def reader_of(self, names: Collection[str], with_derived: bool = False) -> tuple[str, str] | None:
        """The first part that reads one of these observed ones, and which. It would take a gap's value for data."""
        found: list[tuple[str, str]] = []

        def trace(point: tf.Tensor, observed: Data) -> None:
            for name, visit in self.layout.run(point, observed).visits.items():
                others = {observed[other].name: other for other in names if other != name}
                results = visit.pieces + (tf.nest.flatten(visit.value) if with_derived else [])
                found.extend((name, other) for other in sorted(sources_of(results, others)))

        if names:
            trace_model(trace, self.structure, self.observed)
        return next(iter(found), None)

    def hold_out(self, name: str, gaps: np.ndarray) -> None:
        """Leaves out these entries of an observed part, and no others. Only the first call changes the program."""
        is_first = GAPS + name not in self.observed
        self.missing[name], self.observed[GAPS + name] = gaps, tf.constant(gaps)
        vars(self).pop("reference", None)
        if is_first:
            self.traces.clear()
            self.vectorised = Vectorised(self._outputs, self.structure, self.observed)

    def _outputs(self, point: tf.Tensor, observed: Data, with_density: bool) -> Outputs:
        run = self.layout.run(point, observed, with_density=with_density)
        return {
            "log_prob": lambda: run.log_prob,
            "gradient": lambda: gradient_of(run.log_prob, [point]),
            "values": run.values,
            "latents": lambda: run.latents(self.layout.latents),
        }

    def _lay_out(self, given: dict[str, Any], allows_gaps: bool) -> dict[str, Any]:
        """Gives each latent part its place, and returns the observed values as tensors."""
        observed: dict[str, Any] = {}
        names: list[str] = []
        refusals: dict[str, ValueError] = {}
        values: dict[str, Any] = {}

        def visit(name: str, part: tfd.Distribution) -> Any:
            dtypes = flatten_named(part.dtype, name)
            names.extend(dtypes)
            if dtypes.keys() <= given.keys():
                if tf.nest.is_nested(part.dtype):
                    tensors = {k: as_tensor(given[k], dtype, f"observed['{k}']") for k, dtype in dtypes.items()}
                    observed[name] = pack_named(part.dtype, tensors, name)
                else:
                    observed[name] = self._read_observed(name, part, given[name], allows_gaps)
                return observed[name]
            if dtypes.keys() & given.keys():
                raise ValueError(f"{list(dtypes)} come from one distribution. Observe all of them, or none.")
            try:
                return self.layout.add(name, part)
            except TooLarge:
                raise
            except ValueError as refusal:
                # Walk on, because a misspelt name in `observed` is the likelier cause and is known only at the end.
                refusals[name] = refusal
                try:
                    return part.sample(seed=(0, 0))
                except (TypeError, NotImplementedError):
                    raise refusal from refusal.__cause__

        def noting(name: str, part: tfd.Distribution) -> Any:
            self.parts[name], values[name] = part, visit(name, part)
            return values[name]

        self._names = walk_with_names(self.layout.distribution, noting)
        _check_names(given, names, "observed")
        if refusals:
            self.layout.leave_out(
                {name: values[name] for name in _unread(self.layout, self.parts, values, refusals, observed)}
            )
        if not self.layout.size:
            raise ValueError("The model has no latent variable left to sample. Leave at least one out of `observed`.")
        return observed

    def _read_observed(self, name: str, part: tfd.Distribution, given: Any, allows_gaps: bool) -> tf.Tensor:
        label = f"observed['{name}']"
        array = as_array(given, label)
        check_observed_shape(name, array, part)
        gaps = np.isnan(array)
        filled = array
        if allows_gaps and gaps.any():
            self.layout.gaps[name], filled = gaps, fill_gaps(name, part, array)
        cure = 'Drop those rows, or pass missing="impute" to leave them out of the likelihood and predict them.'
        value = as_tensor(filled, part.dtype, label, cure)
        self.warnings += tuple(data_warnings(name, part, array))
        if family(unwrap(part).core) in MOVABLE_BOUNDS:
            self.bounded_data += (name,)
        return value

    def _read_initial_state(self, initial_state: Any) -> dict[str, np.ndarray]:
        is_named = hasattr(initial_state, "items") or hasattr(initial_state, "_asdict")
        if initial_state is not None and not is_named and len(self.layout.shapes) == 1:
            initial_state = dict.fromkeys(self.layout.shapes, initial_state)
        given = by_dotted_name(initial_state, "initial_state")
        _check_names(given, list(self.layout.shapes), "initial_state")
        values = {name: as_tensor(x, tf.float64, f"initial_state['{name}']").numpy() for name, x in given.items()}
        for name, value in values.items():
            if self.layout.shapes[name] not in (value.shape, value.shape[1:]):
                raise ValueError(
                    f"initial_state['{name}'] has shape {value.shape}. It needs the variable's shape, "
                    f"{self.layout.shapes[name]}, with or without a leading axis of chains."
                )
        return values

    def _count_chains(self, num_chains: int | None) -> int:
        counts = {
            f"initial_state['{k}']": len(x) for k, x in self._initial_values.items() if x.shape != self.layout.shapes[k]
        }
        if num_chains is not None:
            counts["num_chains"] = num_chains
        if len(set(counts.values())) > 1:
            raise ValueError(f"These disagree on the number of chains: {counts}.")
        return next(iter(counts.values()), DEFAULT_NUM_CHAINS)

    def _given(self, chain: int) -> dict[str, np.ndarray]:
        return {
            k: np.asarray(x if x.shape == self.layout.shapes[k] else x[chain]) for k, x in self._initial_values.items()
        }

    def _with_initial_values(self, point: tf.Tensor, chain: int) -> tf.Tensor:
        coordinates = self.layout.split(point)
        return self._unconstrain(lambda name, _, support: support.forward(coordinates[name]).value, self._given(chain))

    @functools.cached_property
    def _draw_from_prior(self) -> Function:
        def draw(seeds: tf.Tensor, noise: tf.Tensor, given: Data) -> tf.Tensor:
            seed_of = dict(zip(self.layout.latents, tf.unstack(seeds), strict=True))
            noise_of = self.layout.split(noise)

            def choose(name: str, part: tfd.Distribution, _: Any) -> Any:
                """Most parts are normal, and TFP's sampler is slow to trace."""
                if family(part) == "Normal":
                    return noise_of[name] * part.scale + part.loc
                return part.sample(seed=seed_of[name])

            return self._unconstrain(choose, given)

        seeds, noise = tf.TensorSpec([len(self.layout.latents), 2], tf.int32), tf.TensorSpec([self.size], self.dtype)
        return trace_model(draw, seeds, noise, self._given(0))

    def _unconstrain(self, choose: Callable[..., Any], given: Data) -> tf.Tensor:
        """Returns the point at which each latent part has its given value, or else `choose(name, part, support)`."""

        def values(name: str, part: tfd.Distribution, support: Any) -> Data:
            is_given = flatten_named(part.dtype, name).keys() <= given.keys()
            return given if is_given else {**flatten_named(choose(name, part, support), name), **given}

        return self.layout.point_of(values, self.observed)


def _check_names(given: Data, names: list[str], keyword: str) -> None:
    for name in given:
        if name not in names:
            guess = did_you_mean(name, names)
            raise ValueError(f"`{keyword}` names '{name}', which is not among the model's variables {names}.{guess}")


def _unread(layout: Layout, parts: Data, values: Data, refusals: dict[str, ValueError], observed: Data) -> set[str]:
    """The discrete parts and all that follows from them, which the posterior of the rest does not need.

    That holds only of densities that add up to one whatever their parents are. A term does not, and a user's own class
    may not.
    """
    for refusal in refusals.values():
        if not isinstance(refusal, NotContinuous):
            raise refusal
    try:
        parents = parents_of(layout.distribution, values)
    except Exception:
        raise next(iter(refusals.values())) from None
    roots = {name: {name} for name in refusals}
    for name, own in parents.items():
        roots[name] = roots.get(name, set()).union(*(roots[parent] for parent in own))
        may_inform = own and any(family(inner) in ("", "IncrementLogProb") for inner in within(parts[name]))
        if roots[name] and (name in observed or may_inform):
            raise refusals[min(roots[name])]
    unread = {name for name in roots if roots[name]}
    if layout.latents.keys() <= unread or has_own_density(layout.distribution):
        raise next(iter(refusals.values()))
    return unread
