"""Results with another learning in them, for a host that restores a run or changes its map between steps."""

from collections.abc import Collection, Mapping
from typing import Any

import tensorflow as tf

from entropy_hmc._core.layout import StateLayout
from entropy_hmc._core.learning import Learning
from entropy_hmc._core.recipes import choose_recipe
from entropy_hmc._core.target import Target
from entropy_hmc._kernel.options import make_plan, separate_axes
from entropy_hmc._kernel.results import EntropyAdaptiveHMCResults


def with_learning(
    options: Mapping[str, Any],
    state: Any,
    results: EntropyAdaptiveHMCResults,
    learning: Learning,
    renew: Collection[str],
) -> EntropyAdaptiveHMCResults:
    """The results of a kernel with these options, in which the learners named in `renew` start afresh."""
    layout = StateLayout(state, results.target_log_prob.shape, separate_axes(options["separate_chain_axes"]))
    plan = make_plan(options, layout.dtype)
    point = Target(tf.identity, layout, "autodiff").point(layout.join(layout.parts), *results.accepted_results)
    fresh = choose_recipe(plan, learning).begin(learning, point, plan.num_adaptation_steps).workings
    adaptation = results.adaptation._replace(learning=learning).with_learner_state(
        **{x: getattr(fresh, x) for x in renew}
    )
    return results._replace(step_size=tf.reduce_min(learning.step_size), adaptation=adaptation)
