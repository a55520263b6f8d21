"""A structural time series model and its observations as a density of unconstrained parameters."""

from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from entropy_hmc._graph.tracing import fresh_function
from entropy_hmc._model.check.comparison import Comparison, Constraining
from entropy_hmc._model.check.reference import Reading, Reference
from entropy_hmc.drop_in._arguments import static_shape
from entropy_hmc.drop_in._chains import State, on_rows, state_columns


class SeriesPosterior:
    """The state is a list with one `[*chains, *batch, *event]` tensor for each of the model's parameters.

    The observations are `[*repeats, *batch, time, 1]`, where repeats are independent series that share parameters.
    `model.joint_distribution` expects the batch axes first, and so cannot serve when there are both kinds.
    """

    def __init__(self, model: Any, observed: Any, chains: list[int]) -> None:
        if not isinstance(model, tfp.sts.StructuralTimeSeries):
            raise TypeError(f"`model` must be a `tfp.sts.StructuralTimeSeries`, but it is {model!r:.80}.")
        if not model.parameters:
            raise ValueError("The model has no parameters, so there is nothing to sample.")
        self._model, self._chains = model, chains
        self._dtype = tf.as_dtype(model.parameters[0].prior.dtype)
        self.batch_shape = static_shape(model.batch_shape, model.batch_shape_tensor(), "The model's batch shape")
        self.chain_shape = chains + self.batch_shape
        self._series, self._is_missing = _read_series(observed, self._dtype)
        leading = self._series.shape[:-2]
        self._num_repeat_axes = max(leading.rank - len(self.batch_shape), 0)
        if any(a not in (None, 1, b) for a, b in zip(leading[::-1], self.batch_shape[::-1], strict=False)):
            raise ValueError(
                f"`observed_time_series` holds series in the shape {leading}, which must end in the model's batch "
                f"shape, {self.batch_shape}. Time is the last axis. Build the model from the same series."
            )
        self._event_shapes = [
            static_shape(p.prior.event_shape, p.prior.event_shape_tensor(), f"The shape of '{p.name}'")
            for p in model.parameters
        ]
        self.specs = [
            tf.TensorSpec([*self.chain_shape, *p.bijector.inverse_event_shape(tf.TensorShape(event))], self._dtype)
            for p, event in zip(model.parameters, self._event_shapes, strict=True)
        ]
        self.names = [parameter.name for parameter in model.parameters]
        self.log_prob = fresh_function(self._log_prob)

    def comparison(self) -> Comparison:
        """A point of this check is one chain of all the members of the model's batch."""
        specs = [tf.TensorSpec(spec.shape[len(self._chains) :], spec.dtype) for spec in self.specs]
        on_host, (example, _) = on_rows(lambda x: (dict(zip(self.names, self.constrain(x), strict=True)), {}), specs)

        def read(values: dict[str, tf.Tensor], _: tf.Tensor) -> Reading:
            terms = {p.name: p.prior.log_prob(values[p.name]) for p in self._model.parameters}
            likelihood = self._model.make_state_space_model(self._series.shape[-2], values)
            return Reading(terms | {"the series": likelihood.log_prob(self._series, mask=self._is_missing)}, {}, {})

        parts = {name: ([name], columns) for name, columns in zip(self.names, state_columns(specs), strict=True)}
        return Comparison(Reference(read, example), Constraining(on_host, parts, self._dtype.as_numpy_dtype))

    def constrain(self, state: State) -> list[tf.Tensor]:
        return [p.bijector.forward(part) for p, part in zip(self._model.parameters, state, strict=True)]

    def unconstrain(self, given: Any) -> State:
        parameters = self._model.parameters
        if not isinstance(given, list | tuple) or len(given) != len(parameters):
            raise ValueError(f"`initial_state` must be a list of values for {[p.name for p in parameters]}.")
        state = []
        for parameter, event, value in zip(parameters, self._event_shapes, given, strict=True):
            value = tf.cast(tf.convert_to_tensor(value, dtype_hint=self._dtype), self._dtype)
            try:
                value = tf.broadcast_to(value, self.chain_shape + event)
            except (ValueError, tf.errors.InvalidArgumentError) as error:
                raise ValueError(
                    f"`initial_state` has shape {value.shape} for '{parameter.name}', which needs "
                    f"{self.chain_shape + event}: `chain_batch_shape`, the model's batch shape, and then its own."
                ) from error
            state.append(tf.identity(parameter.bijector.inverse(value)))
        return state

    def _log_prob(self, *state: tf.Tensor) -> tf.Tensor:
        values = self.constrain(list(state))
        first, count = len(self._chains), self._num_repeat_axes
        shared = [value[(*[slice(None)] * first, *[tf.newaxis] * count, ...)] for value in values]
        num_timesteps = self._series.shape[-2] or tf.shape(self._series)[-2]
        likelihood = self._model.make_state_space_model(num_timesteps, shared)
        log_prob = likelihood.log_prob(self._series, mask=self._is_missing)
        log_prob = tf.reduce_sum(log_prob, list(range(first, first + count)))
        for parameter, part, value in zip(self._model.parameters, state, values, strict=True):
            log_det = parameter.bijector.forward_log_det_jacobian(part, part.shape.rank - len(self.chain_shape))
            log_prob += parameter.prior.log_prob(value) + log_det
        return tf.ensure_shape(log_prob, self.chain_shape)


def _read_series(observed: Any, dtype: tf.DType) -> tuple[tf.Tensor, tf.Tensor | None]:
    """The values `[..., time, 1]`, zero where missing, and the mask `[..., time]` unless nothing is missing."""
    is_missing = getattr(observed, "is_missing", None)
    observed = getattr(observed, "time_series", observed)
    if hasattr(observed, "to_numpy") and hasattr(observed, "index"):
        if getattr(observed.index, "freq", True) is None:
            raise ValueError(
                "The index of `observed_time_series` has no frequency, but the model takes equal steps of time. "
                "`tfp.sts.regularize_series` fills the gaps with missing values."
            )
        observed = np.squeeze(observed.to_numpy(dtype.as_numpy_dtype, na_value=np.nan).T)  # a column is a series
    elif isinstance(observed, np.ma.MaskedArray):
        observed = np.ma.filled(observed.astype(dtype.as_numpy_dtype), np.nan)
    series = tf.cast(tf.convert_to_tensor(observed, dtype_hint=dtype), dtype)
    if not series.shape.rank:
        raise ValueError(f"`observed_time_series` has shape {series.shape}, but it needs an axis of time.")
    if series.shape.rank == 1 or series.shape[-1] != 1:
        series = series[..., tf.newaxis]
    is_nan = tf.math.is_nan(series[..., 0])
    is_missing = is_nan if is_missing is None else is_nan | tf.cast(is_missing, tf.bool)
    known = tf.get_static_value(is_missing)
    if known is not None and not known.any():
        return series, None
    return tf.where(is_missing[..., tf.newaxis], tf.zeros([], dtype), series), is_missing
