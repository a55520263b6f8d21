"""What the library asks about the device and the process that it runs in, and how a run rounds."""

import contextlib
import os
import threading
import warnings
from collections.abc import Iterator

import tensorflow as tf
import threadpoolctl

# Ampere, the first generation of GPU that has TensorFloat-32.
_FIRST_COMPUTE_CAPABILITY = (8, 0)
# A result is trusted to this many units in its last place. Its rounding is measured by moving the input by the second.
ULPS, NUDGE_ULPS = 16, 4
_first_caller: dict[str, int] = {}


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


def check_process(caller: str) -> None:
    """Refuses a call that could not compile its own program, or would never return."""
    if not tf.executing_eagerly():
        raise RuntimeError(f"{caller} compiles its own program. Inside a tf.function, use EntropyAdaptiveHMC instead.")
    if _first_caller.setdefault("pid", os.getpid()) != os.getpid():
        raise RuntimeError(
            f"{caller} would hang in a process that was forked after a fit, since TensorFlow's threads are not forked "
            'with it. Start workers with multiprocessing.get_context("spawn").'
        )


# The switches belong to the process, so of runs that overlap in several threads, the last to end restores them.
_lock, _blas_lock = threading.Lock(), threading.Lock()
_guarded_runs: set[object] = set()
_restorers = contextlib.ExitStack()


@contextlib.contextmanager
def steady_rounding() -> Iterator[None]:
    """Switches two of TensorFlow's shortcuts off for the duration.

    TensorFloat-32 keeps ten bits of mantissa in matrix products, and the noise that this puts into the log density
    swamps the energy error on which acceptance depends. The arithmetic optimiser regroups the sums of a plain graph,
    in an order that varies with the trace and with the timing of threads, so that a seed would not repeat.
    """
    run, optimizer, option = object(), tf.config.optimizer, "arithmetic_optimization"
    with _lock:
        earlier = optimizer.get_experimental_options().get(option)
        _restorers.callback(optimizer.set_experimental_options, {option: earlier})
        optimizer.set_experimental_options({option: False})
        if uses_tensor_float_32():
            _restorers.callback(tf.config.experimental.enable_tensor_float_32_execution, True)
            tf.config.experimental.enable_tensor_float_32_execution(False)
        _guarded_runs.add(run)
    try:
        yield
    finally:
        with _lock:
            _guarded_runs.remove(run)
            if not _guarded_runs:
                _restorers.close()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """NumPy's and SciPy's linear algebra otherwise round differently for each number of cores."""
    with _blas_lock, threadpoolctl.threadpool_limits(1, "blas"):
        yield
