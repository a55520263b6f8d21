"""The learners that surround every method's own: they see the chains to the typical set, and judge the result."""

from entropy_hmc._core.learners.arrival import ArrivalWatch
from entropy_hmc._core.learners.base import Learner
from entropy_hmc._core.learners.history import Recording
from entropy_hmc._core.learners.moments import RunningMoments
from entropy_hmc._core.learners.outliers import Rescue, StepBackoff
from entropy_hmc._core.learners.structure import BandChoice, DiagonalChoice
from entropy_hmc._core.learners.whitening import Centre, FirstScale
from entropy_hmc._core.learning import Learning
from entropy_hmc._core.maps.cholesky import CholeskyFactor
from entropy_hmc._core.maps.serial import SerialFactor
from entropy_hmc._core.plan import Plan
from entropy_hmc._core.schedule import APPROACH_END, SITED_APPROACH_END


def watchers(plan: Plan) -> list[Learner]:
    """The potentials of a changing target cannot be compared from step to step."""
    return [RunningMoments()] if plan.changing_target else [ArrivalWatch(), RunningMoments()]


def linear_helpers(plan: Plan, learning: Learning) -> list[Learner]:
    """What follows the step of a linear factor."""
    chooses = plan.structure.chooses_structure and not learning.flow
    wanted = {
        Recording(): bool(learning.hierarchy or learning.sites or plan.may_take_up_hierarchy(learning)),
        DiagonalChoice(): chooses and isinstance(learning.factor, CholeskyFactor),
        BandChoice(): chooses and isinstance(getattr(learning.factor, "base", None), SerialFactor),
        StepBackoff(): plan.settings.guided_start,
        Rescue(SITED_APPROACH_END if learning.sites else APPROACH_END): plan.rescue_chains,
    }
    first_scale = [] if plan.has_factor else [FirstScale(plan)]
    return [Centre(), *watchers(plan), *(x for x, is_wanted in wanted.items() if is_wanted), *first_scale]
