"""All the checks of the steps after warm-up, each told what the earlier ones found."""

from collections.abc import Callable, Iterator

import numpy as np

from entropy_hmc._results.diagnostics import advice, convergence, geometry, mixing, modes, rounding
from entropy_hmc._results.diagnostics.scalars import Scalars
from entropy_hmc._results.diagnostics.wording import Circumstances
from entropy_hmc._results.fit import Fit
from entropy_hmc._results.labels import Labels


def about_sampling(
    fit: Fit, steps: geometry.Stats, run: Circumstances, rounding_noise: Callable[[], float]
) -> Iterator[str]:
    """`steps` has the statistics of every step, of which a thinned fit keeps only some."""
    scalars = Scalars(fit.draws, Labels(fit.coords, fit.dims))
    is_single = any(x.dtype == np.float32 for x in (*fit.draws.values(), steps["energy"]))
    suspects, poor_mixing = np.zeros(0, int), []
    if scalars.num_draws < 2 * mixing.MIN_DRAWS:
        yield advice.too_few_draws(scalars.num_draws)
    else:
        is_finite, _, suspects = convergence.screen(scalars)
        yield from convergence.about_infinities(scalars, np.flatnonzero(~is_finite), is_single)
        poor_mixing = list(convergence.about_mixing(scalars, suspects, lambda: modes.diagnose(fit.draws, fit.stats)))
    edges = list(rounding.about_edges(fit.draws, run.latents)) if steps["has_divergence"].any() else []
    yield from edges
    poor_steps = [
        *geometry.about_divergences(scalars, suspects, steps, fit.stats, run, bool(poor_mixing), bool(edges)),
        *advice.about_steps(steps, run),
    ]
    if is_single:  # It comes before the trouble that it causes.
        yield from rounding.about_rounding(rounding_noise(), bool(poor_mixing or poor_steps))
    yield from poor_mixing
    yield from poor_steps
    yield from geometry.about_energy(steps["energy"], run)
