"""Data for which TFP gives a finite density without complaint, though it is probably not what the user meant."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._checks import listed
from entropy_hmc._model.families import IN_UNIT_INTERVAL, POSITIVE, event_rank, family, unwrap
from entropy_hmc._model.observed import full_shape

# Shares that were rounded to two decimals still count as adding up to one.
_SUM_TOLERANCE = 0.03


class _Support(NamedTuple):
    description: str
    holds: Callable[[np.ndarray], np.ndarray]  # Entry by entry.


def data_warnings(name: str, part: tfd.Distribution, array: np.ndarray) -> Iterator[str]:
    """Yields warnings about one observed value, in which NaN marks what is missing."""
    if not array.ndim and (count := math.prod(full_shape(part))) > 1:
        yield (
            f"observed['{name}'] is one number, but the model gives '{name}' the shape {full_shape(part)}, so it "
            f"counts as {count} observations. If that is meant, pass an array of that shape."
        )
    axes = unwrap(part)
    if array.ndim < len(full_shape(part)):
        array = np.broadcast_to(array, full_shape(part))
    array = np.asarray(axes.to_core(array)).astype(float)
    if (support := _support(axes.core)) is None:
        return
    with np.errstate(invalid="ignore"):
        is_outside = ~support.holds(array) & ~np.isnan(array)
    if is_outside.any():
        values = np.unique(array[is_outside])
        shown = listed(f"{x:.7g}" for x in values)
        text = (
            f"observed['{name}'] has {is_outside.sum()} of {array.size} values outside the support of its "
            f"{family(axes.core)}, which is {support.description}: {shown}. The posterior takes them at face value. "
            'Recode them, or mark those that are missing as NaN and pass missing="impute".'
        )
        if family(axes.core) == "Categorical" and ((values < 0) | (values >= _num_classes(axes.core))).any():
            raise ValueError(text.replace(" The posterior takes them at face value.", ""))  # It has no density there.
        yield text


def misaligned_rows(given: Mapping[str, Any], distribution: tfd.Distribution) -> Iterator[str]:
    """Yields a warning if an observed pandas object has the rows of another, or of one in the model, in another order.

    Indexes with other labels say nothing: the tables may be unrelated, or one may have been renumbered.
    """
    observed = {f"observed['{name}']": x.index for name, x in given.items() if _is_pandas(x)}
    read = {f"`{name}` in the model": x.index for name, x in _names_read(distribution) if observed and _is_pandas(x)}
    pairs = [*itertools.combinations(observed.items(), 2), *itertools.product(observed.items(), read.items())]
    for (label, index), (other_label, other) in pairs:
        if len(index) == len(other) and not index.equals(other) and set(index) == set(other):
            yield (
                f"{label} and {other_label} have the same pandas index in different orders. Rows are matched by "
                "position, not by label. Take both from one table, or put one in the other's order with .loc."
            )
            return


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc") and not isinstance(value, type)


def _names_read(distribution: tfd.Distribution) -> Iterator[tuple[str, Any]]:
    """Yields the outer variables that the functions of a joint distribution name."""
    for maker in tf.nest.flatten(getattr(distribution, "model", ())):
        if isinstance(maker, tfd.JointDistribution):
            yield from _names_read(maker)
        elif inspect.isfunction(maker):
            try:
                variables = inspect.getclosurevars(maker)
            except ValueError:  # An outer variable that is not bound yet.
                continue
            yield from {**variables.globals, **variables.nonlocals}.items()


def _is_whole(x: np.ndarray) -> np.ndarray:
    return x == np.round(x)


def _adds_up(x: np.ndarray, total: Any, tolerance: float) -> np.ndarray:
    return (x >= 0) & (np.abs(x.sum(-1) - total) <= tolerance)[..., None]


_SUPPORTS = {
    kind: support
    for kinds, support in {
        "Bernoulli ProbitBernoulli": _Support("0 and 1", lambda x: (x == 0) | (x == 1)),
        "BetaBinomial Binomial Geometric NegativeBinomial Poisson PoissonLogNormalQuadratureCompound "
        "ZeroInflatedNegativeBinomial": _Support("the whole numbers from 0", lambda x: _is_whole(x) & (x >= 0)),
        "Zipf": _Support("the whole numbers from 1", lambda x: _is_whole(x) & (x >= 1)),
        "Skellam": _Support("the whole numbers", _is_whole),
        " ".join(POSITIVE): _Support("the positive numbers", lambda x: x >= 0),
        " ".join(IN_UNIT_INTERVAL): _Support("from 0 to 1", lambda x: (x >= 0) & (x <= 1)),
        "VonMises": _Support("one turn in radians", lambda x: np.abs(x) <= 2.001 * np.pi),
        "Dirichlet RelaxedOneHotCategorical": _Support(
            "shares that add up to 1", lambda x: _adds_up(x, 1, _SUM_TOLERANCE)
        ),
        "OneHotCategorical": _Support("rows with a single 1", lambda x: _is_whole(x) & _adds_up(x, 1, 0)),
        "PowerSpherical SphericalUniform VonMisesFisher": _Support(
            "vectors of length 1", lambda x: _adds_up(x * x, 1, _SUM_TOLERANCE)
        ),
    }.items()
    for kind in kinds.split()
}


def _support(part: tfd.Distribution) -> _Support | None:
    """Knows only what does not depend on the latent variables."""
    kind = family(part)
    if kind in _SUPPORTS:
        return _SUPPORTS[kind]
    if kind in ("Categorical", "OrderedLogistic", "StoppingRatioLogistic"):
        count = _num_classes(part)
        return _Support(f"the whole numbers from 0 to {count - 1}", lambda x: _is_whole(x) & (x >= 0) & (x < count))
    if kind in ("Multinomial", "DirichletMultinomial"):
        total = np.asarray(part.total_count)
        return _Support("counts that add up to total_count", lambda x: _is_whole(x) & _adds_up(x, total, 0))
    inner = {
        "MixtureSameFamily": "components_distribution",
        "HiddenMarkovModel": "observation_distribution",
        "Mixture": "components",
        "Inflated": "components",
    }.get(kind)
    return None if inner is None else _union(tf.nest.flatten(getattr(part, inner)))


def _union(components: list[tfd.Distribution]) -> _Support | None:
    supports = []
    for core in (unwrap(component).core for component in components):
        if family(core) == "Deterministic":
            atoms = np.unique(core.loc)
            supports.append(_Support(listed(f"{x:g}" for x in atoms), functools.partial(np.isin, test_elements=atoms)))
        elif (family(core) in _SUPPORTS or not event_rank(core)) and (support := _support(core)) is not None:
            supports.append(support)
        else:
            return None
    description = " or ".join(dict.fromkeys(support.description for support in supports))
    return _Support(description, lambda x: np.any([support.holds(x) for support in supports], 0))


def _num_classes(part: tfd.Distribution) -> int:
    return part.logits_parameter().shape[-1] if family(part) == "Categorical" else part.cutpoints.shape[-1] + 1
