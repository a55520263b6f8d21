"""The default method, which `num_leapfrog_steps="auto"` selects.

The paper has one factor C set the geometry, the step size and the length of a trajectory at once. Here C only whitens
the target, and each of the others has a rule of its own. Each step integrates for a jittered time and accepts or
rejects the end. In warm-up the learners below then act, in this order.
"""

from entropy_hmc._core.learners.base import Learner
from entropy_hmc._core.learners.hierarchical import HierarchyFit
from entropy_hmc._core.learners.step_size import IntegratorChoice, StepSize, TrajectoryLength
from entropy_hmc._core.learners.whitening import Whitening
from entropy_hmc._core.learning import Learning
from entropy_hmc._core.maps import Hierarchical
from entropy_hmc._core.plan import Plan
from entropy_hmc._core.proposals import JitteredTime
from entropy_hmc._core.recipes.stage import Recipe, Stage, linear_helpers
from entropy_hmc._core.schedule import Clock


def automatic_recipe(plan: Plan, learning: Learning) -> Recipe:
    learners = [
        # C climbs the proposal's entropy, by the paper's roulette, and descends the Fisher divergence |z - g̃|², which
        # is free.
        Whitening(plan),
        *trajectory_learners(plan),
        # The centre, the choice of a linear structure, help for outlier chains, and the verdict on the warm-up.
        *linear_helpers(plan, learning),
    ]
    if learning.hierarchy:
        # A hierarchical map is fitted to the recent draws, and taken up if it fits new ones better than C does.
        is_forced = isinstance(plan.preconditioner, Hierarchical)
        learners += [HierarchyFit(is_forced, has_funnels=not learning.sites)]

    def proposal(clock: Clock) -> JitteredTime:
        is_blind = plan.may_adapt and not (plan.has_factor or plan.has_step_size)
        has_neck = learning.hierarchy and not (learning.sites or learning.hierarchy.necks)
        heats = bool(has_neck and plan.may_adapt and not plan.changing_target)
        return JitteredTime(plan.max_leapfrog_steps, plan.settings.guided_start, is_blind, heats)

    return Recipe(proposal, [Stage(learners)])


def trajectory_learners(plan: Plan) -> list[Learner]:
    return [
        # The step size follows the acceptance rate.
        StepSize(plan.target_accept_prob),
        # The time is a quarter period of the longest whitened direction.
        TrajectoryLength(),
        # Where the whitened target is nearly Gaussian, that part of the motion is solved exactly.
        IntegratorChoice(),
    ]
