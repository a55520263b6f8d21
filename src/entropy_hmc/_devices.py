"""What the library asks about the device that it runs on."""

import warnings

import tensorflow as tf

# Ampere, the first generation of GPU that has TensorFloat-32.
_FIRST_COMPUTE_CAPABILITY = (8, 0)


def is_on_gpu(x: tf.Tensor) -> bool:
    """Whether work on `x` goes to a GPU. A graph that names no device gets one if there is one."""
    kind = tf.DeviceSpec.from_string(getattr(x, "device", "") or "").device_type
    return kind == "GPU" if kind else bool(tf.config.get_visible_devices("GPU"))


def uses_tensor_float_32() -> bool:
    """Whether some GPU would keep only ten bits of mantissa in float32 matrix products."""
    config = tf.config.experimental
    return config.tensor_float_32_execution_enabled() and any(
        tuple(config.get_device_details(gpu).get("compute_capability", ())) >= _FIRST_COMPUTE_CAPABILITY
        for gpu in tf.config.get_visible_devices("GPU")
    )


def warn_of_tensor_float_32(state: tf.Tensor) -> None:
    """The kernel runs in its caller's program, so it cannot switch TensorFloat-32 off as `sample()` does."""
    if state.dtype == tf.float32 and is_on_gpu(state) and uses_tensor_float_32():
        warnings.warn(
            "This GPU rounds float32 matrix products to TensorFloat-32. That noise can swamp the energy error, which "
            "shortens the steps and can bias the draws. Call "
            "tf.config.experimental.enable_tensor_float_32_execution(False) before sampling, or use float64.",
            RuntimeWarning,
            stacklevel=3,
        )
