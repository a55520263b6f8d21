"""The errors in TFP's densities and samplers that the library mends. Nowhere else may it differ from `log_prob`.

Sampling, its reference, predictions and log-likelihoods all read a model through `mended`.
"""

import functools
import inspect
import math
from collections.abc import Callable, Generator
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import distributions as tfd

from entropy_hmc._model.families import (
    IN_UNIT_INTERVAL,
    ON_SPHERE,
    POSITIVE,
    event_rank,
    family,
    family_defining,
    is_open,
)

# Beyond this many scales lies less than a billionth of the mass.
_FAR = {"TruncatedNormal": 10.0, "TruncatedCauchy": 1e9}
_ON_SURFACES = ("Dirichlet", "ExpRelaxedOneHotCategorical", "RelaxedOneHotCategorical", *ON_SPHERE)
# The parameters that are functions which return a distribution.
_MAKERS = {"MarkovChain": "transition_fn", "Autoregressive": "distribution_fn"}


def mended(part: tfd.Distribution, is_transformed: bool = False) -> tfd.Distribution:
    """The part with all its errors mended, at any depth: itself, if it has none. A user's own class is left alone."""
    if type(part).__module__ == __name__:
        return part
    if family(part).startswith("JointDistribution"):
        return part.copy(model=_mended_model(part))
    part = _with_mended_parameters(part, is_transformed or family(part) == "TransformedDistribution")
    for applies, mend in MENDS.values():
        if applies(part, is_transformed):
            part = mend(part)
    return part


def _with_mended_parameters(part: tfd.Distribution, is_transformed: bool) -> tfd.Distribution:
    changes: dict[str, Any] = {}
    for key, given in part.parameters.items() if family(part) else ():
        listed = given if isinstance(given, list | tuple) else [given]
        if key == _MAKERS.get(family(part)):
            changes[key] = _mended_maker(given)
        elif listed and all(isinstance(inner, tfd.Distribution) for inner in listed):
            new = [mended(inner, is_transformed) for inner in listed]
            if any(a is not b for a, b in zip(new, listed, strict=True)):
                changes[key] = new if listed is given else new[0]
    return part.copy(**changes) if changes else part


def _mended_model(joint: tfd.JointDistribution) -> Any:
    if not isinstance(joint, tfd.JointDistributionCoroutine):
        return tf.nest.map_structure(_mended_maker, joint.model)

    def model() -> Generator[Any, Any, None]:
        generator, value = joint.model(), None
        while True:
            try:
                part = generator.send(value)
            except StopIteration:
                return
            value = yield joint.Root(mended(part.distribution)) if isinstance(part, joint.Root) else mended(part)

    return model


def _mended_maker(maker: Any) -> Any:
    if isinstance(maker, tfd.Distribution):
        return mended(maker)

    def make(*args: Any, **kwargs: Any) -> tfd.Distribution:
        return mended(maker(*args, **kwargs))

    vars(make)["__signature__"] = inspect.signature(maker)  # TFP finds a part's parents by its arguments.
    return make


@functools.cache
def _subclass(kind: Any, **methods: Callable[..., Any]) -> type:
    """A family of the same name, with these methods in place of TFP's."""
    return type(kind)(kind.__name__, (kind,), {"__module__": __name__, **methods})


def _with_methods(**methods: Callable[..., Any]) -> Callable[[tfd.Distribution], tfd.Distribution]:
    return lambda part: _subclass(part.__class__, **methods)(**part.parameters)


def _unmended(part: tfd.Distribution) -> Any:
    return type(part).__base__


def _has_atom_by_logits(part: tfd.Distribution, _: bool) -> bool:
    """`ZeroInflatedNegativeBinomial` and its like are made by a factory, and have no family."""
    return family_defining(part, "log_prob", "_log_prob") == "Inflated" and part.inflated_loc_logits is not None


def _with_true_log_odds(part: tfd.Distribution) -> tfd.Distribution:
    """The factor is measured, since a nightly build of TFP may have mended it."""
    with tf.init_scope():
        atom, rest = tfd.Inflated(tfd.Poisson(1.0), inflated_loc_logits=1.0).cat.logits_parameter().numpy()
    shared = ("inflated_loc_atol", "inflated_loc_rtol", "validate_args", "name")
    return _subclass(tfd.Inflated)(
        part.distribution,
        inflated_loc_logits=part.inflated_loc_logits / float(atom - rest),
        inflated_loc=part.inflated_loc,
        **{key: part.parameters[key] for key in shared if key in part.parameters},
    )


def _truncated_log_prob(part: tfd.Distribution, value: tf.Tensor) -> tf.Tensor:
    """An open bound becomes a constant beyond the mass."""
    loc, scale, *bounds = map(tf.convert_to_tensor, (part.loc, part.scale, part.low, part.high))
    low, high = ((tf.where(~is_open(bound), bound, loc) - loc) / scale for bound in bounds)
    is_normal, zero = family(part) == "TruncatedNormal", tf.zeros([], part.dtype)
    far = tf.stop_gradient(tf.abs(low) + tf.abs(high)) + _FAR[family(part)]
    low, high = tf.where(is_open(bounds[0]), -far, low), tf.where(is_open(bounds[1]), far, high)
    whole = (tfd.Normal if is_normal else tfd.Cauchy)(zero, 1).log_prob
    inside = tf.stop_gradient(tf.maximum(low, tf.minimum(high, zero)))
    log_mass = whole(inside) - _unmended(part)(zero, zero + 1, low, high).log_prob(inside)
    log_prob = whole((value - loc) / scale) - (tf.math.log(scale) + log_mass)
    return tf.where((value >= bounds[0]) & (value <= bounds[1]), log_prob, -math.inf)


def _truncated_cauchy_draws(part: tfd.Distribution, n: Any, seed: Any = None) -> tf.Tensor:
    """The angle is uniform, and is drawn in float64 so that a far tail keeps its digits."""
    loc, scale, low, high = (tf.cast(x, tf.float64) for x in (part.loc, part.scale, part.low, part.high))
    shape, seed = tf.concat([[n], part.batch_shape_tensor()], 0), tfp.random.sanitize_seed(seed)
    angle = tf.random.stateless_uniform(shape, seed, *(tf.atan((x - loc) / scale) for x in (low, high)), tf.float64)
    return tf.cast(tf.maximum(low, tf.minimum(high, loc + scale * tf.tan(angle))), part.dtype)


def _log_prob_within_support(part: tfd.Distribution, value: tf.Tensor) -> tf.Tensor:
    if family(part) == "GeneralizedPareto":
        z = (value - part.loc) / part.scale
        is_outside = (z < 0) | (part.concentration * z < -1)
    else:
        is_outside = value < 0 if family(part) in POSITIVE else (value < 0) | (value > 1)
    terms = _unmended(part)(**part.parameters).log_prob(value)
    return tf.where(is_outside, tf.constant(-math.inf, terms.dtype), terms)


def _has_movable_bound(part: tfd.Distribution, is_transformed: bool) -> bool:
    return family(part) == "GeneralizedPareto" or (is_transformed and family(part) in POSITIVE + IN_UNIT_INTERVAL)


def _missing_event_rank(part: tfd.Distribution) -> int:
    """How many batch axes of its base a transformed distribution's bijector acts across."""
    if family(part) != "TransformedDistribution" or tf.nest.is_nested(part.distribution.dtype):
        return 0
    return max(part.bijector.forward_min_event_ndims - event_rank(part.distribution), 0)


def _with_whole_events(part: tfd.Distribution) -> tfd.Distribution:
    """Under `Independent`, TFP also takes a surface for the whole space, as the bijector's own Jacobian does."""
    return part.copy(distribution=tfd.Independent(part.distribution, _missing_event_rank(part)))


# What TFP 0.25 gets wrong: when that applies, given the part and whether it lies under a bijector, and the mend.
MENDS: dict[str, tuple[Callable[[Any, bool], bool], Callable[[Any], Any]]] = {
    "An atom's log odds are doubled": (_has_atom_by_logits, _with_true_log_odds),
    "A normal with an open bound has a NaN gradient": (
        lambda part, _: family(part) == "TruncatedNormal",
        _with_methods(_log_prob=_truncated_log_prob),
    ),
    "A Cauchy with an open bound has a NaN density and NaN draws": (
        lambda part, _: family(part) == "TruncatedCauchy",
        _with_methods(_log_prob=_truncated_log_prob, _sample_n=_truncated_cauchy_draws),
    ),
    "A density goes on beyond a bound that can move": (
        _has_movable_bound,
        _with_methods(_log_prob=_log_prob_within_support),
    ),
    "A flat Dirichlet's density is one float32 for all values": (
        lambda part, _: family(part) == "FlatDirichlet",
        lambda part: tfd.Dirichlet(part.concentration, validate_args=part.validate_args, name=part.name),
    ),
    "A transformed simplex or sphere has a NaN density in a graph": (
        lambda part, _: family(part) == "TransformedDistribution" and family(part.distribution) in _ON_SURFACES,
        _with_whole_events,
    ),
    "A bijector across a batch has no density": (lambda part, _: _missing_event_rank(part) > 0, _with_whole_events),
}
