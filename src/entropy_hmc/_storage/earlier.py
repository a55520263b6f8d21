"""What earlier releases stored and what they made of a model, brought up to the present one."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._checks import quoted
from entropy_hmc._core.learning import Learning
from entropy_hmc._model.bijectors import Support
from entropy_hmc._model.check.reference import WHOLE_MODEL
from entropy_hmc._model.distribution import DistributionModel
from entropy_hmc._model.families import ON_SPHERE, event_rank, family, unwrap, within
from entropy_hmc._model.model import Model
from entropy_hmc._model.supports import Innermost, default_support, innermost_support, support_kind
from entropy_hmc._storage.archive import under

# Versions 1 and 2 stored the kernel's results by their field paths. What is not named here was output only.
_RENAMED = {
    "accepted_results/target_log_prob": "log_prob",
    "accepted_results/grads_target_log_prob/": "gradient/",
    "counts/": "",
    "adaptation/workings/": "scratch/",
    "adaptation/": "",
}
# They stored no layout for the learning either, but each kind had a field that no other did.
_KIND_BY_FIELD = {
    "centre": "Learning",
    "scale": "DiagonalFactor",
    "lower": "CholeskyFactor",
    "band": "BandedFactor",
    "base": "LowRankFactor",
    "layers": "Couplings",
    "hidden_kernel": "Layers",
    "0": "tuple",
}

# Stored with a run. It rises whenever a model's coordinates or its density change.
REVISION = 5
# Before revision 5, a positive family kept Softplus inside these classes, and an angle its seam inside these kinds.
_KEPT_SOFTPLUS = ("_Sample", "_BatchBroadcast", "BatchReshape", "_BatchReshape")
_KEPT_SEAM = ("Autoregressive", "BatchReshape")
_NEVER_DEFAULT = ("LKJ", "TruncatedCauchy", "TruncatedNormal", "WishartLinearOperator", *ON_SPHERE)


def migrate_state(
    header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a checkpoint's `state.npz`."""
    header, arrays = dict(header), dict(arrays)
    if header["version"] < 2:
        # No potential is below this level, so the run keeps the schedule that it began with.
        for name, like in list(arrays.items()):
            if name.endswith("/results/adaptation/workings/residual"):
                workings = name.removesuffix("/residual")
                arrays[f"{workings}/arrival/level"] = np.full_like(like, np.finfo(like.dtype).min)
                arrays[f"{workings}/arrival/delay"] = np.zeros_like(like)
    if header["version"] < 3:
        arrays = {_renamed(name): array for name, array in arrays.items()}
        header["layout"] = _guessed_layout(under(arrays, "replicas/0/learning"))
    return header, arrays


def _renamed(name: str) -> str:
    for old, new in _RENAMED.items():
        name = re.sub(f"^(replicas/\\d+)/results/{old}", f"\\1/{new}", name)
    return name


def _guessed_layout(arrays: Mapping[str, np.ndarray]) -> Any:
    fields = dict.fromkeys(name.partition("/")[0] for name in arrays)
    kind = next((_KIND_BY_FIELD[field] for field in fields if field in _KIND_BY_FIELD), "unknown")
    return {"type": kind, "fields": {x: None if x in arrays else _guessed_layout(under(arrays, x)) for x in fields}}


def revision_of(run: Mapping[str, Any]) -> int:
    """From the header of a checkpoint's `run.npz`."""
    return run.get("revision", run["version"])


def with_revision(learning: Learning, revision: int) -> Learning:
    return learning._replace(supports=tf.constant(revision, learning.centre.dtype)) if revision > 3 else learning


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

    return innermost_support if revision >= 5 else innermost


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
