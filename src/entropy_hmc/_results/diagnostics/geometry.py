"""Warnings of a region that the chains cannot enter or leave: divergences, sticky tails and a low E-BFMI.

A divergent proposal is rejected, which by itself biases nothing. The harm comes where nearly every step fails, as in
the neck of a funnel, because by reversibility the chains enter such a place as seldom as they leave it.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from entropy_hmc._checks import listed
from entropy_hmc._results.diagnostics.convergence import FALSE_ALARM_RATE
from entropy_hmc._results.diagnostics.findings import MAX_BAD_SHARE, Circumstances, Finding, Kind, any_of, chains
from entropy_hmc._results.diagnostics.scalars import Scalars, Table

Stats = Mapping[str, np.ndarray]

# A chain that diverges stays put, so its next step tests the same point again. In accurate fits of half-normals and
# non-centred hierarchies up to 17% of divergences repeat, and in centred funnels 38% to 73%.
MAX_REPEATED_SHARE = 0.25
MIN_REPEATS = 3
# A scalar's tail is this share of its draws.
TAIL_SHARE = 0.02
# Fewer steps are too noisy to judge a tail or a chain by: one run of rejections could fill them.
MIN_STEPS = 100
# A tail's acceptance over that of all steps: 0.45 or more in those accurate fits, and down to 0.03 in the funnels.
MIN_TAIL_ACCEPTANCE = 0.3
# Divergences are traced to a scalar if more start in this outer share of its draws than chance explains.
START_SHARE = 0.1
# Betancourt's (2016) threshold is 0.3, which accurate fits of many hierarchies come near. This one is RStan's.
MIN_BFMI = 0.2


def about_divergences(
    scalars: Scalars,
    suspects: np.ndarray,
    steps: Stats,
    kept: Stats,
    run: Circumstances,
    mixes_badly: bool,
    is_cut: bool,
) -> Iterator[Finding]:
    """`steps` has the statistics of every step after warm-up, and `kept` those of the draws.

    `is_cut` says that rounding makes a boundary where the density has none.
    """
    diverged = steps["has_divergence"]
    count, repeats = diverged.sum(), (diverged[1:] & diverged[:-1]).sum()
    is_trapping = repeats >= max(MIN_REPEATS, MAX_REPEATED_SHARE * count)
    sticky = _sticky_tail(scalars, suspects, kept["accept_prob"])
    if not (sticky or count and (is_trapping or mixes_badly or diverged.mean() > MAX_BAD_SHARE)):
        return
    # Smaller steps are not offered: they can silence the warning and leave the bias.
    cures = [*run.other_coordinates(), "give that region less prior weight"]
    if not count:
        text = f"Sticky tail: {sticky}, so the draws may miss what lies beyond."
        yield Finding(Kind.STICKY_TAIL, {"place": sticky}, text, any_of(cures))
        return
    place = _where_they_start(scalars, kept["has_divergence"])
    evidence = f" They start most often where {place}." if place else f" Also, {sticky}." if sticky else ""
    yield Finding(
        Kind.DIVERGENCES,
        {"count": int(count), "place": place},
        f"Divergences: {count} of {diverged.size} steps after warm-up diverged, so the draws may miss a narrow part of "
        f"the posterior.{evidence}",
        any_of(cures) + ("" if is_cut else f" {run.about_boundaries()}"),
    )


def about_energy(energy: np.ndarray, run: Circumstances) -> Iterator[Finding]:
    """`energy` is [step, chain]."""
    if len(energy) < MIN_STEPS:
        return
    with np.errstate(all="ignore"):
        bfmi = np.mean(np.diff(energy.astype(np.float64), axis=0) ** 2, 0) / energy.var(0, np.float64, ddof=1)
    if (low := np.flatnonzero(bfmi < MIN_BFMI)).size:
        cures = [*run.other_coordinates(), "use priors with lighter tails"]
        yield Finding(
            Kind.ENERGY,
            {"chains": low.tolist()},
            f"Low E-BFMI: it is below {MIN_BFMI} in {chains(low)}, and as low as {bfmi[low].min():.2f}. The energy "
            f"changes slowly, so the draws may miss the tails of a scale.",
            any_of(cures),
        )


def _sticky_tail(scalars: Scalars, suspects: np.ndarray, accept_prob: np.ndarray) -> str | None:
    size = max(int(TAIL_SHARE * accept_prob.size), MIN_STEPS)
    if not suspects.size or size > START_SHARE * accept_prob.size:
        return None
    acceptance, bounds = _tail_means(scalars, suspects, accept_prob, size)
    row, side = np.unravel_index(np.argmin(acceptance), acceptance.shape)
    if acceptance[row, side] >= MIN_TAIL_ACCEPTANCE * accept_prob.mean():
        return None
    place = _place(scalars, suspects[row], side, bounds[row, side])
    return f"only {acceptance[row, side]:.0%} of proposals are accepted where {place}"


def _where_they_start(scalars: Scalars, diverged: np.ndarray) -> str:
    """A divergent step's draw is its starting point. Repeats add no evidence of where that is, and are left out."""
    is_first = diverged & ~np.roll(diverged, 1, 0)
    count, size = is_first.sum(), int(START_SHARE * diverged.size)
    if not (count and size and scalars.count):
        return ""
    means, bounds = _tail_means(scalars, np.arange(scalars.count), is_first, size)
    shares = np.clip(means * size / count, START_SHARE, 1 - 1e-9)
    # Chernoff's bound on the binomial tail.
    surprise = count * (shares * np.log(shares / START_SHARE) + (1 - shares) * np.log((1 - shares) / (1 - START_SHARE)))
    least = max(np.log(surprise.size / FALSE_ALARM_RATE), surprise.max() / 2)
    places: dict[str, str] = {}
    for index, side in sorted(np.argwhere(surprise >= least), key=lambda pair: -surprise[tuple(pair)]):
        places.setdefault(scalars.name(index), _place(scalars, index, side, bounds[index, side]))
    return listed(places.values())


def _tail_means(scalars: Scalars, chosen: np.ndarray, values: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean of `values` over the lowest and the highest `size` draws, and their bounds: both [scalar, 2]."""
    flat = values.T.ravel()

    def of_block(x: np.ndarray, is_varying: np.ndarray) -> Table:
        x = x.reshape(len(x), flat.size)
        order = np.argpartition(x, (size - 1, -size))
        means = np.stack([flat[order[:, :size]].mean(1), flat[order[:, -size:]].mean(1)], 1)
        bounds = np.take_along_axis(x, order[:, [size - 1, -size]], 1)
        return {"means": np.where(is_varying[:, None], means, flat.mean()), "bounds": bounds}

    table = scalars.tabulate(of_block, chosen)
    return table["means"], table["bounds"]


def _place(scalars: Scalars, index: int | np.integer, side: int | np.integer, bound: float) -> str:
    return f"{scalars.label(int(index))} is {'above' if side else 'below'} {bound:.3g}"
