"""What a target is, and the few array operations that let one density serve TensorFlow and JAX."""

import dataclasses
import importlib.util
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common.errors import InputError

Array = Any  # a TensorFlow tensor or a JAX array


@dataclasses.dataclass(frozen=True)
class Target:
    """A density on unconstrained points: `log_prob` maps [..., dim] to [...]."""

    dim: int
    log_prob: Callable[[Array], Array]
    structure: str = "cholesky"  # the preconditioner that suits it
    moments: tuple[np.ndarray, np.ndarray] | None = None  # reference means and standard deviations of `report(draws)`
    report: Callable[[np.ndarray], np.ndarray] = lambda x: x
    is_separable: bool = False  # the Hessian is diagonal everywhere
    metric: np.ndarray | None = None  # a constant Riemannian metric, where the model has one


@dataclasses.dataclass(frozen=True)
class Ops:
    const: Callable[..., Array]
    exp: Callable[..., Array]
    log: Callable[..., Array]
    softplus: Callable[..., Array]
    sum: Callable[..., Array]  # over the last axis
    cholesky: Callable[..., Array]
    dot: Callable[..., Array]
    scan: Callable[..., Array]
    moveaxis: Callable[..., Array]


def make_ops(backend: str, dtype: str) -> Ops:
    """Backends are imported here, since no environment need hold both. With "numpy" a target's files can be checked."""
    if backend == "tf":
        import tensorflow as tf

        return Ops(
            const=lambda a: tf.constant(np.asarray(a, dtype)),
            exp=tf.exp,
            log=tf.math.log,
            softplus=tf.math.softplus,
            sum=lambda a: tf.reduce_sum(a, -1),
            cholesky=tf.linalg.cholesky,
            dot=lambda x, matrix: tf.tensordot(x, matrix, 1),
            scan=tf.scan,
            moveaxis=tf.experimental.numpy.moveaxis,
        )
    if backend == "jax":
        import jax

        jax.config.update("jax_enable_x64", dtype == "float64")
        return _array_ops(
            jax.numpy,
            dtype,
            jax.nn.softplus,
            lambda f, xs, first: jax.lax.scan(lambda carry, x: (f(carry, x),) * 2, first, xs)[1],
        )
    return _array_ops(np, dtype, lambda a: np.logaddexp(0, a), _numpy_scan)


def _array_ops(xp: Any, dtype: str, softplus: Callable[..., Array], scan: Callable[..., Array]) -> Ops:
    return Ops(
        const=lambda a: xp.asarray(a, dtype),
        exp=xp.exp,
        log=xp.log,
        softplus=softplus,
        sum=lambda a: a.sum(-1),
        cholesky=xp.linalg.cholesky,
        dot=xp.matmul,
        scan=scan,
        moveaxis=xp.moveaxis,
    )


def _numpy_scan(f: Callable[..., Array], xs: np.ndarray, carry: np.ndarray) -> np.ndarray:
    return np.stack([carry := f(carry, x) for x in xs])


def sigmoid(x: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-x))


def normal(o: Ops, residual: Array, log_scale: Array) -> Array:
    """Normal log density of `residual` [..., n] at scale exp(log_scale) [...], up to a constant."""
    return -0.5 * o.sum(residual**2) * o.exp(-2 * log_scale) - residual.shape[-1] * log_scale


def log_jacobian_of_sigmoid(o: Ops, x: Array) -> Array:
    return -o.softplus(x) - o.softplus(-x)


def gym_arrays(module: str) -> dict[str, Any]:
    """The arrays in one of inference-gym's data modules, read without importing a backend."""
    spec = importlib.util.find_spec("inference_gym")
    if spec is None or spec.origin is None:
        raise InputError("this target's data ships in inference-gym: pip install inference-gym")
    return runpy.run_path(str(Path(spec.origin).parent / f"{module}.py"))


def gym_moments(model: str, names: str) -> tuple[np.ndarray, np.ndarray]:
    truth = gym_arrays(f"targets/ground_truth/{model}")
    mean, sd = (
        np.hstack([truth[f"IDENTITY_{name}_{moment}"] for name in names.split()])
        for moment in ("MEAN", "STANDARD_DEVIATION")
    )
    return mean, sd
