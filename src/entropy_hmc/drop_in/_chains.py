"""What the drop-ins share: where the chains start, how long they warm up, and how the run is compiled."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from entropy_hmc._core.arrays import leading
from entropy_hmc._devices import steady_rounding
from entropy_hmc._graph.tracing import fresh_function
from entropy_hmc._graph.vectorise import in_blocks
from entropy_hmc._model.check.comparison import GRADIENT, Comparison, Recorded
from entropy_hmc._model.distribution import MAX_START_ATTEMPTS, START_RADIUS
from entropy_hmc._model.rewrites import WrongDensity, warn_of_fallback, what_changed
from entropy_hmc._model.traced import explaining_trace_errors
from entropy_hmc._run.kept import CHECKED_CHAINS, joined, most_extreme

State = list[tf.Tensor]
LogProb = Callable[..., tf.Tensor]
# The check maps so many points in one call.
_ROWS = 8


class Outcome(NamedTuple):
    value: Any  # what the caller gets
    is_settled: tf.Tensor
    recorded: Recorded  # of all draws, [draw, *chains, ...], but with the gradient of the last alone


def at_least(steps: int | tf.Tensor, least: int) -> int | tf.Tensor:
    return tf.maximum(steps, least) if tf.is_tensor(steps) else max(steps, least)


def random_start(log_prob: LogProb, specs: list[tf.TensorSpec], chain_shape: list[int], seed: tf.Tensor) -> State:
    """Draws each chain anew until its density is finite, or the attempts run out."""

    def attempt(is_found: tf.Tensor, state: State, seed: tf.Tensor) -> tuple[tf.Tensor, State, tf.Tensor]:
        seed, *seeds = tfp.random.split_seed(seed, len(specs) + 1)
        fresh = [
            tf.random.stateless_uniform(spec.shape, part_seed, -START_RADIUS, START_RADIUS, spec.dtype)
            for spec, part_seed in zip(specs, seeds, strict=True)
        ]
        state = [tf.where(leading(is_found, old), old, new) for old, new in zip(state, fresh, strict=True)]
        return tf.ensure_shape(tf.math.is_finite(log_prob(*state)), chain_shape), state, seed

    def search(seed: tf.Tensor) -> State:
        first = tf.zeros(chain_shape, tf.bool), [tf.zeros(spec.shape, spec.dtype) for spec in specs], seed
        return tf.while_loop(
            lambda is_found, *_: ~tf.reduce_all(is_found), attempt, first, maximum_iterations=MAX_START_ATTEMPTS
        )[1]

    return fresh_function(search)(seed)


def check_start(log_prob: LogProb, state: State, batch_rank: int, keyword: str) -> None:
    """Refuses a posterior none of whose chains can move. One good chain is enough, since it rescues the others."""
    if not tf.executing_eagerly():
        return
    is_finite = tf.math.is_finite(log_prob(*state))
    is_usable = tf.reduce_any(is_finite, list(range(is_finite.shape.rank - batch_rank)))
    if not tf.reduce_all(is_usable):
        where = f" for the batch members {tf.where(~is_usable).numpy().tolist()[:5]}" if batch_rank else ""
        raise ValueError(
            f"Found no starting point with a finite log density{where}. Check that the data lie in their support and "
            f"that the model's arrays hold no NaN, or give a `{keyword}` inside the support."
        )


def void_impossible(state: State, log_prob: tf.Tensor) -> State:
    """NaN for a chain that never found the support. Compiled code cannot raise, and its start is no draw."""
    is_finite = tf.math.is_finite(log_prob)
    return [tf.where(leading(is_finite, part), part, tf.constant(float("nan"), part.dtype)) for part in state]


def state_columns(specs: list[tf.TensorSpec]) -> list[np.ndarray]:
    """Where each part of one point lies in its row, in the part's shape."""
    ends = np.cumsum([0, *(spec.shape.num_elements() for spec in specs)])
    return [np.arange(*span).reshape(spec.shape) for span, spec in zip(itertools.pairwise(ends), specs, strict=True)]


def on_rows(function: Callable[[State], Any], specs: list[tf.TensorSpec]) -> tuple[Callable[[np.ndarray], Any], Any]:
    """A function of chains of such points as one of rows in NumPy, and its tensors at the origin."""
    columns = state_columns(specs)
    traced = fresh_function(lambda rows: function([tf.gather(rows, x, axis=1) for x in columns]))
    origin = traced(np.zeros((_ROWS, sum(x.size for x in columns)), specs[0].dtype.as_numpy_dtype))
    return functools.partial(in_blocks, traced, _ROWS, specs[0].dtype), tf.nest.map_structure(lambda x: x[0], origin)


def run_compiled(
    run: Callable[..., Outcome], *inputs: Any, comparison: Callable[[], Comparison], rank: int, warm_up_keyword: str
) -> Any:
    """Inside a `tf.function`, `run` joins the caller's graph. Outside, XLA compiles it if it can, and it is checked.

    A point of the check is what lies under the first `rank` axes of the chains.
    """
    if not tf.executing_eagerly():
        return run(*inputs).value
    with steady_rounding():
        try:
            outcome = fresh_function(run, jit_compile=True)(*inputs)
        except (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError):
            # An operation that XLA lacks. If the fault is the model's own, the plain graph raises it again.
            outcome = None
        with explaining_trace_errors():
            check = functools.partial(_fault, comparison(), rank=rank)
            under_xla = None if outcome is None else check(outcome.recorded)
            if outcome is None or under_xla:
                outcome = fresh_function(run)(*inputs)
                if fault := check(outcome.recorded):
                    raise WrongDensity(fault)
    if under_xla:
        warn_of_fallback("XLA", what_changed(under_xla))
    if not tf.reduce_all(outcome.is_settled):
        warnings.warn(
            "Warm-up had not settled, so the chains may mix slowly or still be on their way. Compare several "
            f"chains, and raise `{warm_up_keyword}` to some thousands. If it never settles, check that the posterior "
            "is proper.",
            stacklevel=3,
        )
    return outcome.value


def _fault(comparison: Comparison, draws: Recorded, rank: int) -> str | None:
    """At the last draws and the most extreme. A wrong gradient leaves the draws right."""
    num_draws, *chains = draws.log_prob.shape[: 1 + rank]
    count = math.prod(chains)

    def rows(parts: Any, count: int) -> np.ndarray:
        return np.concatenate([np.reshape(x, (count, -1)) for x in tf.nest.flatten(parts)], 1)

    state, log_prob = rows(draws.state, num_draws * count), rows(draws.log_prob, num_draws * count).sum(1, dtype=float)
    values = {name: np.reshape(x, (len(state), *x.shape[1 + rank :])) for name, x in draws.values.items()}
    every = Recorded(state, log_prob, np.broadcast_to(np.nan, state.shape), values, np.arange(len(state)) % count)
    last = every.at(np.s_[-count:])._replace(gradient=rows(draws.gradient, count)).at(np.s_[:CHECKED_CHAINS])
    ends = np.cumsum([0, *(x[0].shape.num_elements() // count for x in tf.nest.flatten(draws.state))])
    spans = {str(end): slice(start, end) for start, end in itertools.pairwise(ends)}
    fault = comparison.mismatch(joined(last, most_extreme(every, spans, np.median(last.state, 0))))
    return None if fault == GRADIENT else fault
