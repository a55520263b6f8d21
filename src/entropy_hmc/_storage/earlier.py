"""What earlier releases made of a model, for the sake of the runs that they stored."""

from collections.abc import Callable, Collection

import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._checks import quoted
from entropy_hmc._model.bijectors import Support
from entropy_hmc._model.check.reference import WHOLE_MODEL
from entropy_hmc._model.distribution import DistributionModel
from entropy_hmc._model.families import ON_SPHERE, event_rank, family, unwrap, within
from entropy_hmc._model.model import Model
from entropy_hmc._model.supports import Innermost, default_support, innermost_support, support_kind

# Stored with a run. It rises whenever a model's coordinates or its density change.
REVISION = 5
# Before revision 5, a positive family kept Softplus inside these classes, and an angle its seam inside these kinds.
_KEPT_SOFTPLUS = ("_Sample", "_BatchBroadcast", "BatchReshape", "_BatchReshape")
_KEPT_SEAM = ("Autoregressive", "BatchReshape")
_NEVER_DEFAULT = ("LKJ", "TruncatedCauchy", "TruncatedNormal", "WishartLinearOperator", *ON_SPHERE)


def build_as_stored(build: Callable[[Innermost], Model], stored: tuple[int, int] | None) -> tuple[Model, int]:
    """The model in the coordinates of a stored run, and their revision.

    `stored` is the revision that the run claims, and its number of coordinates. Only that tells the first ones apart.
    """
    revision, size = stored or (REVISION, None)
    model = build(_innermost_at(revision))
    if size not in (None, model.size) and revision <= 3 and (with_seams := build(_innermost_at(2))).size == size:
        return with_seams, 2
    return model, revision


def misread_parts(model: Model) -> tuple[str, ...]:
    """Those whose density a release before revision 5 could get wrong."""
    if isinstance(model, DistributionModel):
        return tuple(name for name, part in model.parts.items() if _was_misread(part, name in model.spans))
    is_hard = model.vectorised is not None and (model.vectorised.has_moving_shape or model.vectorised.has_open_loop)
    return (WHOLE_MODEL,) * is_hard


def _innermost_at(revision: int) -> Innermost:
    """Stored runs go on in their own coordinates, which for some families were still those of TFP's default."""

    def innermost(part: tfd.Distribution, wrappers: tuple[tfd.Distribution, ...]) -> Support:
        kind, around = support_kind(part), set(map(support_kind, wrappers))
        if kind in _NEVER_DEFAULT or around & {"Mixture", "MixtureSameFamily"}:
            was_default = False
        elif kind == "VonMises":
            was_default = revision < 3 or not around.isdisjoint(_KEPT_SEAM)
        else:
            is_hidden = any(type(wrapper).__name__ in _KEPT_SOFTPLUS for wrapper in wrappers)
            was_default = is_hidden or (kind == "Weibull" and revision < 4)
        return default_support(part) if was_default else innermost_support(part, wrappers)

    return innermost_support if revision >= REVISION else innermost


def _was_misread(part: tfd.Distribution, is_latent: bool) -> bool:
    return any(
        (family(inner) == "Inflated" and inner.inflated_loc_logits is not None)
        or (is_latent and _had_wrong_jacobian(inner))
        for inner in within(part)
    )


def _had_wrong_jacobian(part: tfd.Distribution) -> bool:
    kind = family(part)
    if kind not in ("Sample", "TransformedDistribution") or tf.nest.is_nested(part.distribution.dtype):
        return kind == "Masked"
    held, core = part.distribution, unwrap(part.distribution).core
    if kind == "Sample":
        is_vector = event_rank(held) > event_rank(core) or support_kind(core) == "TransformedDistribution"
        return is_vector and event_rank(held) > 0 and support_kind(core) != "Normal"
    is_softened = type(part).__name__.startswith("_") and "softplus" in part.bijector.name
    return is_softened or "Dirichlet" in family(core) or family(core) in ON_SPHERE


def was_sampled_wrongly(parts: Collection[str]) -> str:
    """The cause, for a stored run whose density is not the model's. `parts` are those that were once misread."""
    if not parts:
        return "the run recorded another density than the model's own at its draws"
    return (
        f"release 0.3.0 or an earlier one made this run, and sampled a wrong density for {quoted(parts)}, as the "
        "changelog explains. (Or the model has changed since)"
    )
