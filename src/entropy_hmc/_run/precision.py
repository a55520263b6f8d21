"""Keeping TensorFloat-32 out of a run."""

import contextlib
import threading
from collections.abc import Iterator

import tensorflow as tf

from entropy_hmc._devices import uses_tensor_float_32

# The switch belongs to the process, so of runs that overlap in several threads, the last to end restores it.
_lock = threading.Lock()
_guarded_runs: set[object] = set()


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Switches TensorFloat-32 off for the duration, where it would be used.

    Its float32 matrix products keep ten bits of mantissa, and the noise that this puts into the log density swamps
    the energy error on which acceptance depends.
    """
    run = object()
    with _lock:
        if _guarded_runs or uses_tensor_float_32():
            _guarded_runs.add(run)
            tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        with _lock:
            if _guarded_runs == {run}:
                tf.config.experimental.enable_tensor_float_32_execution(True)
            _guarded_runs.discard(run)
