"""Keeping TensorFloat-32 out of a run."""

import contextlib
from collections.abc import Iterator

import tensorflow as tf

# Ampere, the first generation of GPU that has TensorFloat-32.
_FIRST_COMPUTE_CAPABILITY = (8, 0)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Switches TensorFloat-32 off for the duration, where it would be used.

    Its float32 matrix products keep ten bits of mantissa, and the noise that this puts into the log density swamps
    the energy error on which acceptance depends.
    """
    config = tf.config.experimental
    is_at_risk = config.tensor_float_32_execution_enabled() and any(
        tuple(config.get_device_details(gpu).get("compute_capability", ())) >= _FIRST_COMPUTE_CAPABILITY
        for gpu in tf.config.get_visible_devices("GPU")
    )
    if is_at_risk:
        config.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        if is_at_risk:
            config.enable_tensor_float_32_execution(True)
