"""Which samplers run on which target, and for how long."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Plan:
    methods: tuple[str, ...]
    leapfrog_steps: tuple[int, ...]
    lengths: tuple[int, int]  # steps of warm-up, and draws
    nuts_lengths: tuple[int, int]
    seeds: int
    divide_by_steps: bool = False  # `lengths` count gradients, so that every L costs the same

    def lengths_for(self, steps: int | None) -> tuple[int, int]:
        """The warm-up and sampling steps of a run with L = `steps`, which is None for NUTS."""
        if steps is None:
            return self.nuts_lengths
        divisor = steps if self.divide_by_steps else 1
        return self.lengths[0] // divisor, self.lengths[1] // divisor


RIVALS = ("esjd", "l2hmc")
BASELINES = ("hmc", "nuts", "nuts_mass")
OURS_AND_BASELINES = ("entropy", *BASELINES)
ALL = ("entropy", *RIVALS, *BASELINES)
FEW_STEPS, ALL_STEPS = (1, 5, 10), tuple(range(1, 11))
SMALL_REGRESSIONS = ("ripley", "pima", "heart", "australian", "german")
COX = ("cox64", "cox256")

# The warm-up lengths are the paper's. It does not state most numbers of draws and of runs, nor most of NUTS's lengths.
FULL = {
    "iid10": Plan(("entropy", "hmc", "nuts"), ALL_STEPS, (10_000, 10_000), (1000, 1000), 10),
    "aniso100": Plan(ALL, ALL_STEPS, (100_000, 10_000), (10_000, 1000), 10),
    "aniso1000": Plan(ALL, ALL_STEPS, (40_000, 10_000), (4000, 1000), 3),
    "aniso10000": Plan(ALL, ALL_STEPS, (40_000, 1000), (4000, 1000), 1),
    "corr51": Plan(ALL, ALL_STEPS, (100_000, 10_000), (10_000, 1000), 10),
    **dict.fromkeys((*SMALL_REGRESSIONS, "caravan"), Plan(ALL, ALL_STEPS, (10_000, 10_000), (1000, 1000), 3)),
    **dict.fromkeys(COX, Plan((*ALL, "riemannian"), ALL_STEPS, (2000, 2000), (1000, 1000), 3)),
    "volatility": Plan(("entropy_diagonal", *OURS_AND_BASELINES), ALL_STEPS, (35_000, 35_000), (1000, 1000), 3, True),
    "banana": Plan(("entropy_cholesky", *OURS_AND_BASELINES), ALL_STEPS, (40_000, 40_000), (40_000, 40_000), 3),
}

# Compiling takes much of the quick size's time, so it keeps only the samplers that one of the paper's claims needs.
QUICK = {
    "iid10": Plan(("entropy", "hmc", "nuts"), ALL_STEPS, (1000, 1000), (300, 500), 3),
    "aniso100": Plan(ALL, FEW_STEPS, (1000, 1000), (300, 200), 3),
    "aniso1000": Plan(ALL, FEW_STEPS, (1000, 1000), (300, 200), 1),
    "aniso10000": Plan(("entropy",), FEW_STEPS, (500, 300), (0, 0), 1),
    "corr51": Plan(ALL, FEW_STEPS, (1000, 1000), (300, 200), 3),
    **dict.fromkeys(SMALL_REGRESSIONS, Plan(OURS_AND_BASELINES, (1, 3, 5, 10), (500, 1000), (300, 500), 1)),
    "caravan": Plan(("entropy", "hmc", "nuts"), FEW_STEPS, (500, 400), (100, 100), 1),
    **dict.fromkeys(COX, Plan(("entropy", "riemannian", "hmc", "nuts"), (1, 3, 5, 10), (2000, 1000), (200, 300), 1)),
    "volatility": Plan(("entropy", "entropy_diagonal", "hmc", "nuts"), FEW_STEPS, (8000, 8000), (100, 100), 1, True),
    "banana": Plan(("entropy", "entropy_cholesky", "hmc", "nuts"), (3, 10), (5000, 2000), (500, 2000), 3),
}
SIZES = {"quick": QUICK, "full": FULL}


@dataclasses.dataclass(frozen=True)
class ConvergencePlan:
    targets: tuple[str, ...]
    lengths: tuple[int, ...]
    seeds: int


CONVERGENCE_STEPS = 5  # the best L in both of the paper's tables
ADAPTED_CONDITION = 2.0  # the whitened target's widest and narrowest scales are then within a factor of 1.4
PAPER_RATES = (0.05, 0.001, 0.0001)  # the paper gives none; its authors' job scripts pick one of these per target
LENGTHS = (20, 50, 100, 200, 500, 1000, 2000, 5000, 10_000, 20_000, 50_000, 100_000)
CONVERGENCE = {
    "quick": ConvergencePlan(("aniso100", "corr51", "pima"), LENGTHS[:-2], 1),
    "full": ConvergencePlan(("aniso100", "aniso1000", "corr51", "pima", "german"), LENGTHS, 3),
}
