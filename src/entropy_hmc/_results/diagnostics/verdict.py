"""All the checks of the steps after warm-up, each told what the earlier ones found."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from entropy_hmc._results.diagnostics import advice, causes, convergence, geometry, mixing
from entropy_hmc._results.diagnostics.findings import Circumstances, Finding
from entropy_hmc._results.diagnostics.scalars import Scalars
from entropy_hmc._results.record import Labels, Record


def about_sampling(
    fit: Record,
    steps: geometry.Stats,
    run: Circumstances,
    about_density: Callable[[bool], list[Finding]],
    about_warm_up: Sequence[Finding] = (),
) -> Iterator[Finding]:
    """`steps` has the statistics of every step, of which a thinned fit keeps only some.

    `about_density(is_bad)` gives the faults of the density itself. They come before the trouble that they cause, whose
    own cures would not help.
    """
    scalars = Scalars(fit.draws, Labels(fit.coords, fit.dims))
    is_single = any(x.dtype == np.float32 for x in (*fit.draws.values(), steps["energy"]))
    suspects, poor_mixing = np.zeros(0, int), []
    if scalars.num_draws < 2 * mixing.MIN_DRAWS:
        yield advice.too_few_draws(scalars.num_draws)
    else:
        is_finite, _, suspects = convergence.screen(scalars)
        yield from convergence.about_infinities(scalars, np.flatnonzero(~is_finite), is_single)
        poor_mixing = list(convergence.about_mixing(scalars, suspects, fit.draws, fit.stats))
    edges = list(causes.about_edges(fit.draws, run.latents)) if steps["has_divergence"].any() else []
    trouble = [
        *poor_mixing,
        *geometry.about_divergences(scalars, suspects, steps, fit.stats, run, bool(poor_mixing), bool(edges)),
        *advice.about_steps(steps),
        *geometry.about_energy(steps["energy"], run),
        *about_warm_up,
    ]
    faults = about_density(bool(trouble))
    yield from {x.text: x for x in (*edges, *faults)}.values()
    yield from (x._replace(cure="That follows from the fault above.") if faults else x for x in trouble)
