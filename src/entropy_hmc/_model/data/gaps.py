"""Missing outcomes. They hold stand-in values, whose terms the density leaves out."""

import numpy as np
import tensorflow as tf
from tensorflow_probability import distributions as tfd

from entropy_hmc._model.data.values import full_shape
from entropy_hmc._model.families import event_rank, unwrap


def fill_gaps(name: str, part: tfd.Distribution, array: np.ndarray) -> np.ndarray:
    """Replaces NaN by values in the support, since even a term that is left out must have a finite gradient."""
    axes, gaps = unwrap(part), np.isnan(array)
    if array.ndim < len(full_shape(part)):
        raise ValueError(f"observed['{name}'] is one missing value for many entries. Leave it out of `observed`.")
    rank = event_rank(axes.core)
    events = gaps.reshape(*gaps.shape[: gaps.ndim - rank], -1)
    if (events.any(-1) != events.all(-1)).any():
        raise ValueError(
            f"observed['{name}'] lacks only some entries of an event of its {type(axes.core).__name__}, which cannot "
            "be left out one by one. Write the likelihood with independent entries, given a latent part if need be, "
            "or use the distribution's own `mask` if it has one."
        )
    present = array[~events.any(-1)] if array.ndim > rank else []
    dtype = tf.as_dtype(part.dtype).as_numpy_dtype
    filled = np.where(gaps, present[0] if len(present) else 0, array)
    terms = axes.core.log_prob(axes.to_core(tf.constant(filled.astype(dtype))))
    is_outside = axes.from_core(~np.isfinite(terms).reshape(*terms.shape, *[1] * rank)) if len(present) else True
    is_open = gaps & np.asarray(is_outside)
    return np.where(is_open, part.sample(seed=(0, 0)), filled) if is_open.any() else filled
