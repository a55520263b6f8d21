"""Observed and initial values, from whatever holds them to tensors of the model's dtype, with their gaps filled."""

import contextlib
import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow_probability import distributions as tfd

from entropy_hmc._model.families import event_rank, unwrap
from entropy_hmc._nests import flatten_named, pack_named


def by_dotted_name(values: Any, keyword: str, prefix: str = "") -> dict[str, Any]:
    """Flattens nested mappings. Lists are left whole, because they hold data, and None means "not given"."""
    if values is None:
        return {}
    if hasattr(values, "_asdict"):
        values = values._asdict()
    if not (isinstance(values, Mapping) or hasattr(values, "columns")):
        raise TypeError(
            f"`{keyword}` must map the model's names to values, as in {keyword}={{'y': y}}, but it is a "
            f"{type(values).__name__}."
        )
    flat = {}
    for key, value in values.items():
        if isinstance(value, Mapping) or hasattr(value, "_asdict"):
            flat.update(by_dotted_name(value, keyword, f"{prefix}{key}."))
        elif value is not None:
            flat[f"{prefix}{key}"] = value
    return flat


def as_array(value: Any, label: str) -> np.ndarray:
    """Reads a tensor, array, list or pandas object, with NaN for whatever marks a missing entry."""
    if _holds_times(value):
        raise ValueError(
            f"{label} holds dates or durations, which have no unit. Make them numbers, as in "
            "(dates - start) / np.timedelta64(1, 'D') for days."
        )
    try:
        if np.ma.is_masked(value):
            value = value.astype(float).filled(np.nan)
        array = np.asarray(value)
        if array.dtype.kind == "O":
            import pandas as pd  # Importing the library does not wait for it.

            array = np.where(pd.isna(array), np.nan, array)
        return array if array.dtype.kind in "biuf" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{label} must be a rectangular array of numbers: {error}") from None


def _holds_times(value: Any) -> bool:
    with contextlib.suppress(TypeError, ValueError):  # What is no array is refused as such.
        array = np.asarray(value)
        kinds = datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64
        return array.dtype.kind in "mM" or (array.dtype.kind == "O" and any(isinstance(x, kinds) for x in array.flat))
    return False


def as_tensor(value: Any, dtype: tf.DType, label: str, cure: str = "Fill them in.") -> tf.Tensor:
    """Casts to `dtype`, refusing gaps and anything that a cast would alter."""
    array = as_array(value, label)
    missing = np.isnan(array)
    if missing.any():
        where = f", first at index {np.argwhere(missing)[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{label} holds NaN or missing values ({missing.sum()} of {array.size}{where}). {cure}")
    with np.errstate(over="ignore", invalid="ignore"):
        cast = array.astype(tf.as_dtype(dtype).as_numpy_dtype)
    if cast.dtype.kind != "f" and not np.array_equal(cast, array):
        raise ValueError(f"{label} holds values that the model's {cast.dtype} cannot hold, such as fractions.")
    return tf.constant(cast)


def pack(name: str, part: tfp.distributions.Distribution, leaves: Mapping[str, Any]) -> Any:
    """Returns the part's value, in its own structure and dtypes, from arrays by dotted name."""
    cast = {key: tf.cast(leaves[key], dtype) for key, dtype in flatten_named(part.dtype, name).items()}
    return pack_named(part.dtype, cast, name)


def full_shape(distribution: tfp.distributions.Distribution) -> tuple[int, ...]:
    shapes = (distribution.batch_shape_tensor(), distribution.event_shape_tensor())
    return tuple(size for shape in shapes for size in np.asarray(shape).tolist())


def check_observed_shape(name: str, value: np.ndarray, distribution: tfp.distributions.Distribution) -> None:
    """Extra leading axes are repeated observations. Broadcasting the data, though, would count each several times."""
    expected = full_shape(distribution)
    shape = tuple(value.shape)
    try:
        fits = not shape or np.broadcast_shapes(shape, expected) == shape
    except ValueError:
        fits = False
    if not fits:
        raise ValueError(
            f"observed['{name}'] has shape {shape}, but the model gives '{name}' the shape {expected}. Reshape one to "
            "match the other; a table with one column, as from df[['y']], has an axis more than df['y']."
        )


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
