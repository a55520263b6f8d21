"""One step of Adam on the weights of a flow."""

import tensorflow as tf

from entropy_hmc._arrays import finite_or_zero, is_finite, mean_square, row_count
from entropy_hmc._learners import entropy, flow_gradient
from entropy_hmc._learners.adam import AdamState, adam_step
from entropy_hmc._learners.factor_update import Update, bounded_path_weights, probe_point, wants_probe
from entropy_hmc._learners.objectives import Multipliers
from entropy_hmc._learners.roulette import CURVATURE_WEIGHT, draw_num_products, roulette
from entropy_hmc._learners.schedule import FULL_RATE_END, Clock
from entropy_hmc._learners.state import Plan, Transition
from entropy_hmc._maps.couplings import Couplings
from entropy_hmc._maps.flow import FlowChart
from entropy_hmc._transitions.noise import rademacher

# A network's weights have no natural unit, and hundreds of them act on each output, so Adam is run more gently here.
_LEARNING_RATE = 8e-3
_LEARNING_RATE_DECAY = 0.1
_ADAM = {"beta_1": 0.9, "beta_2": 0.99, "epsilon": 1e-6}
# The last scale and shift are in whitened units, and have far to go on a curved target.
_OUTER_PACE = 4.0
# With automatic trajectories the roulette's gradient has this weight beside the misfit's, while the rate is full. No
# control variate is known for a flow, so its noise would otherwise set how well the tails are fitted.
_ENTROPY_WEIGHT = 0.1
# A chain whose misfit is beyond this counts for less.
_MAX_MISFIT = 3.0


def _influence(x: tf.Tensor, limit: float) -> tf.Tensor:
    """For each chain, what brings a vector within the limit. Zero for one that is not finite."""
    size = tf.sqrt(mean_square(x))
    return tf.where(is_finite(size), 1 / tf.maximum(size / limit, 1.0), tf.zeros((), x.dtype))


def update_flow(plan: Plan, clock: Clock, adam: AdamState, multipliers: Multipliers, transition: Transition) -> Update:
    settings, target, trajectory, chart = plan.settings, transition.target, transition.trajectory, transition.chart
    assert isinstance(chart, FlowChart)
    probe, point, limit = rademacher(trajectory.start.velocity), probe_point(transition), settings.max_influence
    has_probed = wants_probe(plan, clock)
    if plan.num_leapfrog_steps is None:
        has_probed &= ~clock.has_reached(FULL_RATE_END)
    num_products = tf.where(has_probed, draw_num_products(transition.roulette, settings), 0)
    series = roulette(flow_gradient.latent_product(target, chart, point), probe, num_products, settings, num_images=2)

    gradients = []
    weight = _influence(2 * CURVATURE_WEIGHT * series.of_resolvent[0], limit)
    if plan.num_leapfrog_steps is None:
        misfit_weight = _influence(trajectory.start.force - chart.origin, _MAX_MISFIT) ** 2
        weight *= tf.cast(has_probed, weight.dtype) * _ENTROPY_WEIGHT
        gradients.append(flow_gradient.local_gradient(chart, point, probe, series, weight, None, misfit_weight))
    else:
        if plan.objective.has_entropy:
            slope = -multipliers.gamma[..., None] * entropy.penalty(series.eigenvalue, settings.eigenvalue_threshold)[1]
            slope *= _influence(slope[..., None] * series.of_direction[0] / probe.shape[-1], limit)
            gradients.append(flow_gradient.local_gradient(chart, point, probe, series, weight, finite_or_zero(slope)))
        path_weights = bounded_path_weights(plan, trajectory, multipliers)
        gradients.append(flow_gradient.path_gradient(target, chart, trajectory, path_weights, plan.exact_gradients))

    gradient = tf.nest.map_structure(lambda *parts: sum(parts) / row_count(probe), *gradients)
    first_rate = _LEARNING_RATE if plan.learning_rate is None else plan.learning_rate
    rate = clock.decayed(first_rate, max(settings.learning_rate_decay, _LEARNING_RATE_DECAY))
    step, adam = adam_step(adam, gradient, tf.cast(clock.step + 1, probe.dtype), rate, **_ADAM)
    if isinstance(step, Couplings):
        step = step._replace(log_scale=_OUTER_PACE * step.log_scale, shift=_OUTER_PACE * step.shift)
    return Update(tf.nest.map_structure(tf.add, chart.weights, step), adam, series, has_probed)
