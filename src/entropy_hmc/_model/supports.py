"""The bijector from unconstrained reals onto a part's support: TFP's default, except where that is faulty or slow."""

import math

import numpy as np
import tensorflow as tf
from tensorflow_probability import bijectors as tfb
from tensorflow_probability import distributions as tfd

from entropy_hmc._model import bijectors
from entropy_hmc._model.families import event_rank, family, is_fixed, is_open, unwrap

_COMPOSITES = (tfd.Independent, tfd.Sample, tfd.BatchBroadcast, tfd.TransformedDistribution)
# These hand on the bijector of the distribution that they hold under this name.
_HOLDERS = {"Autoregressive": "distribution0", "BatchReshape": "distribution", "Masked": "distribution"}
_SPHERICAL = (tfd.VonMisesFisher, tfd.SphericalUniform, tfd.PowerSpherical)
_SUPPORTS_WITHOUT_PARAMETERS = (tfb.Identity, tfb.Exp, tfb.SoftmaxCentered)


# Stored runs go on in their own coordinates. Before revision 3 an angle had TFP's one coordinate, which ends at ±π.
# Before 4 a family that TFP builds by a transformation, such as the Weibull, was not on the log scale.
SUPPORTS_REVISION = 4


class NotContinuous(ValueError):
    """A part is discrete."""


def support_bijector(name: str, distribution: tfd.Distribution, revision: int = SUPPORTS_REVISION) -> tfb.Bijector:
    """Returns the bijector for a latent part, or says why the part cannot be sampled."""
    bijector = _find(name, distribution, revision)
    if bijector is None or not all(tf.as_dtype(dtype).is_floating for dtype in tf.nest.flatten(distribution.dtype)):
        raise NotContinuous(
            f"'{name}' ({type(distribution).__name__}) is a latent variable that is discrete, or for whose support TFP "
            "has no default bijector, and HMC needs gradients. If it is data, give its value in `observed`. If it is "
            "discrete, sum it out, for instance with tfd.MixtureSameFamily. Otherwise write an unconstrained log "
            "density and pass that with `initial_state`."
        )
    return bijector


def _find(name: str, distribution: tfd.Distribution, revision: int = SUPPORTS_REVISION) -> tfb.Bijector | None:
    replacement = _replacement(name, distribution, use_logs=True, revision=revision)
    return _default(name, distribution) if replacement is None else replacement


def _default(name: str, distribution: tfd.Distribution) -> tfb.Bijector | None:
    try:
        return distribution.experimental_default_event_space_bijector()
    except NotImplementedError:
        return None
    except TypeError as error:
        error.add_note(
            f"TFP failed to build the default bijector of '{name}', as it does for tfd.Sample around a joint "
            "distribution. Give the parts the repeated shape themselves."
        )
        raise


def _replacement(name: str, distribution: tfd.Distribution, use_logs: bool, revision: int) -> tfb.Bijector | None:
    """Returns None where TFP 0.25's own bijector serves."""
    is_transformed = (
        isinstance(distribution, tfd.TransformedDistribution) or family(distribution) == "TransformedDistribution"
    )
    if is_transformed or unwrap(distribution).core is not distribution or isinstance(distribution, _COMPOSITES):
        # Around a part that is no composite tensor, stored runs have TFP's bijector, on the log scale if it shows.
        is_composite = isinstance(distribution, _COMPOSITES)
        inner = _replacement(name, distribution.distribution, use_logs and is_composite, revision)
        if inner is None:
            has_own_default = (
                revision > 3 and is_transformed and family(distribution) not in ("", "TransformedDistribution")
            )
            return (
                on_log_scale(_default(name, distribution))
                if use_logs and (has_own_default or not is_composite)
                else None
            )
        if is_transformed:
            return tfb.Chain([distribution.bijector, inner])
        axes = unwrap(distribution, max_depth=1)
        return bijectors.on_moved_axes(inner, axes) if axes.moves else inner
    if isinstance(distribution, tfd.WishartTriL | tfd.WishartLinearOperator):
        # TFP's adds a float32 constant to the diagonal, and so fails in float64.
        factor = tfb.FillScaleTriL(tfb.Exp(), diag_shift=None)
        return tfb.Chain([bijectors.gram_matrix(distribution, is_correlation=False), factor])
    if isinstance(distribution, tfd.LKJ):
        # TFP's counts the fixed diagonal in its Jacobian, which silently adds 1/2 to the concentration.
        return tfb.Chain([bijectors.gram_matrix(distribution, is_correlation=True), tfb.CorrelationCholesky()])
    if isinstance(distribution, tfd.TruncatedNormal | tfd.TruncatedCauchy):
        return bijectors.interval(tf.convert_to_tensor(distribution.low), tf.convert_to_tensor(distribution.high))
    if isinstance(distribution, tfd.InverseGaussian) and (use_logs or distribution.dtype != tf.float32):
        return tfb.Chain([tfb.Reciprocal(), tfb.Exp()])  # TFP's fails in float64.
    if family(distribution) == "Blockwise":
        raise ValueError(f"'{name}' is a latent Blockwise, whose bijector in TFP fails. Make each block a part.")
    if isinstance(distribution, tfd.VonMises):
        return None if revision < 3 else bijectors.angle()
    if isinstance(distribution, _SPHERICAL):  # TFP's reaches only the positive orthant.
        return bijectors.direction()
    if isinstance(distribution, tfd.MixtureSameFamily) or family(distribution) == "MixtureSameFamily":
        return _common_support(name, [distribution.components_distribution], is_stacked=True)
    if isinstance(distribution, tfd.Mixture) or family(distribution) == "Mixture":
        return _common_support(name, distribution.components, is_stacked=False)
    if family(distribution) == "MarkovChain" and not tf.nest.is_nested(distribution.dtype):
        default = None if is_fixed(distribution.initial_state_prior) else _default_of_chain(name, distribution)
        if (
            default is None
            or "MarkovChainBijector" in family(default)
            or _mended(name, distribution.initial_state_prior)
        ):
            return _path_support(name, distribution)
    if family(distribution) in _HOLDERS:
        held = getattr(distribution, _HOLDERS[family(distribution)])
        if held is not None and (inner := _mended(name, held)) is not None:
            outer, own = (x.batch_shape.concatenate(x.event_shape) for x in (distribution, held))
            return tfb.Chain([tfb.Reshape(outer, own), inner]) if family(distribution) == "BatchReshape" else inner
    return on_log_scale(_default(name, distribution)) if use_logs else None


def _mended(name: str, distribution: tfd.Distribution) -> tfb.Bijector | None:
    """Ours where TFP's is wrong, and not merely slow."""
    return _replacement(name, distribution, use_logs=False, revision=2)


def on_log_scale(bijector: tfb.Bijector | None) -> tfb.Bijector | None:
    """Replaces Softplus by Exp, or returns None if there is none.

    Softplus is linear above one, so a scale of 40,000 in raw units lies 40,000 units from the start instead of ten.
    """
    if isinstance(bijector, tfb.Softplus) and bijector.low is None:
        return tfb.Exp()
    if isinstance(bijector, tfb.Chain):
        links = [on_log_scale(link) for link in bijector.bijectors]
        if any(link is not None for link in links):
            return tfb.Chain([old if new is None else new for old, new in zip(bijector.bijectors, links, strict=True)])
    return None


def _common_support(name: str, components: list[tfd.Distribution], is_stacked: bool) -> tfb.Bijector | None:
    """TFP gives mixtures no bijector. Stacked components lie along the last axis of one distribution's batch."""
    cores = [unwrap(component).core for component in components]
    for kind, bijector in ((tfd.VonMises, bijectors.angle), (_SPHERICAL, bijectors.direction), (tfd.Beta, tfb.Sigmoid)):
        if all(isinstance(core, kind) for core in cores):
            return bijector()
    found = [_find(name, core) for core in cores]
    if any(bijector is None for bijector in found) or any(map(is_fixed, cores)):
        return None
    if isinstance(found[0], _SUPPORTS_WITHOUT_PARAMETERS) and len({type(bijector) for bijector in found}) == 1:
        return found[0]
    if any(event_rank(core) or isinstance(core, tfd.VonMises) for core in cores):
        return None
    ends = tf.concat([_ends(name, component, is_stacked) for component in components], 1)
    if tf.executing_eagerly() and not np.allclose(ends, ends[:, :1], atol=0):
        raise ValueError(
            f"'{name}' is a latent mixture whose components have different supports, so that its density jumps. Give "
            "them one support, or write an unconstrained log density and pass that with `initial_state`."
        )
    return bijectors.interval(tf.reduce_min(ends[0], 0), tf.reduce_max(ends[1], 0))


def _ends(name: str, component: tfd.Distribution, is_stacked: bool) -> tf.Tensor:
    """Returns the bounds of elementwise supports as [2, components, ...]."""
    shape = tf.concat([component.batch_shape_tensor(), component.event_shape_tensor()], 0)
    bijector, far = support_bijector(name, component), tf.fill(shape, tf.constant(math.inf, component.dtype))
    left, right = bijector.forward(-far), bijector.forward(far)
    ends = [tf.where(is_open(x), tf.sign(x) * far, x) for x in (tf.minimum(left, right), tf.maximum(left, right))]
    return tf.stack([tf.stack(tf.unstack(x, axis=-1 - event_rank(component))) if is_stacked else x[None] for x in ends])


def _default_of_chain(name: str, chain: tfd.Distribution) -> tfb.Bijector | None:
    try:
        return _default(name, chain)
    except (AttributeError, ValueError):  # TFP assumes that the steps have a bijector.
        return None


def _path_support(name: str, chain: tfd.Distribution) -> tfb.Bijector:
    """For a chain whose first state has another support than the rest, which TFP maps by a loop, from a pair."""
    prior = chain.initial_state_prior
    if is_fixed(prior):
        first = start = prior.mean()
    else:
        first = support_bijector(name, prior)
        shape = tf.concat([prior.batch_shape_tensor(), prior.event_shape_tensor()], 0)
        start = first.forward(tf.zeros(first.inverse_event_shape_tensor(shape), prior.dtype))

    def steps_from(states: tf.Tensor) -> tfb.Bijector:
        return support_bijector(name, chain.transition_fn(tf.range(states.shape[0]), states))

    if tf.executing_eagerly():
        free = tf.fill([int(chain.num_steps) - 1, *start.shape], tf.constant(0.3, start.dtype))
        shapes = [
            x.inverse_event_shape_tensor(start.shape) for x in (first, steps_from(free + start)) if x is not start
        ]
        is_steady = all(np.array_equal(shape, start.shape) for shape in shapes)
        if is_steady:
            states = steps_from(0 * free + start).forward(free)
            is_steady = np.array_equal(states, steps_from(states).forward(free))
        if not is_steady:
            raise ValueError(
                f"'{name}' is a latent Markov chain whose support moves with its state, or is not an interval for each "
                "element. Make its steps the latent part, and build the path from them as a tfd.Deterministic."
            )
    return bijectors.path(first, lambda shape: steps_from(tf.broadcast_to(start, shape)), event_rank(prior))
