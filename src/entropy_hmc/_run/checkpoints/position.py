"""One replica's place in a run, as a checkpoint stores it.

The core is all that a run needs to give right draws, and its names are part of the format. The scratch is the
learners' own. Whatever of it a later release cannot use starts afresh.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from entropy_hmc._core.learning import Learning
from entropy_hmc._kernel.between_steps import Position, WarmUp
from entropy_hmc._kernel.results import Counts, StateResults
from entropy_hmc._nests import from_rows, side_by_side
from entropy_hmc._storage.archive import arrays_by_path, restored

# These are large, and of no use after warm-up.
_SPENT = ("adam", "flow_adam", "hierarchy", "replay")


def core_of(position: Position, structure: Any) -> dict[str, Any]:
    """All of the core but the learning, which has a layout of its own. The state is stored in its own structure."""
    results, adaptation = position.results, position.results.adaptation
    return {
        "state": from_rows(position.state, structure),
        "log_prob": results.accepted_results.target_log_prob,
        "gradient": tf.nest.flatten(from_rows(results.accepted_results.grads_target_log_prob[0], structure)),
        "divergences": results.counts.divergences,
        "rescues": results.counts.rescues,
        "skipped_updates": results.counts.skipped_updates,
        "is_settled": adaptation.is_settled,
        "entropy": adaptation.entropy,
        "eigenvalue": adaptation.eigenvalue,
    }


def position_arrays(position: Position, structure: Any, prefix: str) -> dict[str, np.ndarray]:
    adaptation = position.results.adaptation
    is_over = int(adaptation.step) >= int(adaptation.num_steps)
    scratch = adaptation.workings._replace(**dict.fromkeys(_SPENT if is_over else (), ()))
    return arrays_by_path({**core_of(position, structure), "learning": adaptation.learning, "scratch": scratch}, prefix)


def rebuilt(
    template: Position,
    options: Mapping[str, Any],
    step: int,
    core: Mapping[str, Any],
    learning: Learning,
    scratch: Mapping[str, np.ndarray],
) -> Position:
    """`template` is the position of a new run with these options."""
    state = side_by_side(core["state"])
    results = template.results._replace(
        accepted_results=StateResults(core["log_prob"], [side_by_side(core["gradient"])]),
        counts=Counts(core["divergences"], core["rescues"], core["skipped_updates"]),
    )
    results = WarmUp(options, Position(state, results)).with_learning(learning).results

    def stored(name: str, fresh: tf.Tensor) -> tf.Tensor:
        array = scratch.get(name.removeprefix("/"))
        fits = array is not None and array.shape == fresh.shape and array.dtype == fresh.dtype.as_numpy_dtype
        return tf.constant(array) if fits else fresh

    adaptation = results.adaptation._replace(
        step=tf.constant(step),
        workings=restored(results.adaptation.workings, stored, ""),
        **{name: core[name] for name in ("is_settled", "entropy", "eigenvalue")},
    )
    return Position(state, results._replace(adaptation=adaptation))
