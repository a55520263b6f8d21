"""How many steps adaptation needs, with this library's defaults and with the paper's settings."""

from collections.abc import Callable, Iterator
from functools import partial

import entropy_hmc as eh
from benchmarks.common.records import Record
from benchmarks.common.stepping import Stepper
from benchmarks.paper.condition import Conditioning
from benchmarks.paper.experiments import ADAPTED_CONDITION, CONVERGENCE_STEPS, PAPER_RATES, ConvergencePlan
from benchmarks.paper.methods import adaptive, paper_options
from benchmarks.paper.run import warm_up
from benchmarks.targets.base import Target


def run_convergence(target: Target, plan: ConvergencePlan, is_wanted: Callable[[Record], bool]) -> Iterator[Record]:
    """Ever longer warm-ups until one is enough. Each starts afresh: the default schedule depends on the length."""
    conditioning = Conditioning(target)
    with_defaults = Stepper(partial(adaptive, target), kept=1)
    as_in_paper = Stepper(lambda steps, length, rate: adaptive(target, steps, length, **paper_options(rate)), kept=1)
    for rate in (None, *PAPER_RATES):
        stepper, extra = (with_defaults, ()) if rate is None else (as_in_paper, (rate,))
        for seed in range(plan.seeds):
            run = {"paper_rate": rate, "seed": seed}
            if not is_wanted(run):
                continue
            curve = []
            for length in plan.lengths:
                stage = warm_up(target, stepper, CONVERGENCE_STEPS, length, seed, *extra)
                condition = conditioning.number(eh.learnt_factor(stage.results), stage.state)
                curve.append((length, condition))
                if condition is not None and condition < ADAPTED_CONDITION:
                    break
            yield run | {"curve": curve}
