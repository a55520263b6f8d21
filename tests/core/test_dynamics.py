"""The integrator against the paper's closed forms."""

import numpy as np
import pytest
import tensorflow as tf
from support.kernels import STRUCTURES, bent, dense, flat_target, random_factor, random_flow, starts

import entropy_hmc as eh
from entropy_hmc._core.dynamics import integrate
from entropy_hmc._core.maps.base import LinearTransform
from entropy_hmc._core.maps.flow import FlowTransform
from entropy_hmc._core.proposals import draw_noise, rademacher

DIM, STEP, STEPS = 4, 0.2, 4
CENTRE = tf.constant([0.3, -0.2, 0.1, 0.0], tf.float64)


def trajectory(
    factor, position, velocity, steps=STEPS, frequency=None, flow=None, log_prob=bent, step=STEP, centre=CENTRE
):
    target = flat_target(log_prob, position)
    transform = (
        LinearTransform(factor, centre, position)
        if flow is None
        else FlowTransform(eh.Flow(), flow, factor, centre, position)
    )
    frequency = None if frequency is None else tf.constant(frequency, tf.float64)
    step_size = tf.fill(position.shape[:-1], tf.constant(step, tf.float64))
    return integrate(
        target, transform, target.at(position), velocity, step_size, tf.constant(steps), frequency, tf.constant(True)
    )


@pytest.mark.parametrize("structure", STRUCTURES.values(), ids=STRUCTURES)
def test_proposal_equals_the_closed_form(structure):
    factor, q, v = random_factor(structure, DIM), starts(3, DIM), starts(3, DIM, seed=1)
    c, whole = dense(factor, DIM), trajectory(factor, q, v)
    points = [whole.start.point] + [trajectory(factor, q, v, steps).end.point for steps in range(1, STEPS + 1)]
    g = [point.gradient.numpy() for point in points]
    xi = sum((STEPS - i) * g[i] for i in range(1, STEPS))
    position = q - STEPS * STEP**2 / 2 * g[0] @ c @ c.T + STEPS * STEP * v @ c.T - STEP**2 * xi @ c @ c.T
    momentum = v @ np.linalg.inv(c) - STEP / 2 * (g[0] + g[-1]) - STEP * sum(g[1:-1])
    error = bent(q) - bent(position) + (np.sum((momentum @ c) ** 2, -1) - np.sum(v**2, -1)) / 2
    np.testing.assert_allclose(whole.end.point.position, position, atol=1e-10)
    np.testing.assert_allclose(whole.energy_error, error, atol=1e-10)
    np.testing.assert_allclose(
        whole.middle, [trajectory(factor, q, v, STEPS // 2).end.point.position, g[STEPS // 2]], atol=1e-12
    )


def test_one_step_is_mala():
    factor, q = random_factor(eh.Cholesky(), DIM), starts(3, DIM)
    c, path = dense(factor, DIM), trajectory(factor, q, starts(3, DIM, seed=1), steps=1)

    def log_proposal(to, start):
        residual = to.position - start.position + STEP**2 / 2 * start.gradient @ c @ c.T
        return -np.sum((residual @ np.linalg.inv(c).T / STEP) ** 2, -1) / 2

    a, b = path.start.point, path.end.point
    ratio = a.potential - b.potential + log_proposal(a, b) - log_proposal(b, a)
    np.testing.assert_allclose(-path.energy_error, ratio, atol=1e-10)


def test_jacobian_recursion_matches_autodiff():
    factor, q, v = random_factor(eh.Cholesky(), DIM), starts(1, DIM), starts(1, DIM, seed=1)
    c, target, identity = dense(factor, DIM), flat_target(bent, q), np.eye(DIM)
    residuals, hessians = {}, {}
    for steps in range(1, STEPS + 1):
        terms = [(steps - i) * i / steps * hessians[i] @ (identity + residuals[i]) for i in range(1, steps)]
        residuals[steps] = -(STEP**2) * sum(terms, np.zeros((DIM, DIM)))
        point = trajectory(factor, q, v, steps).end.point
        hessian = [target.hessian_product(point.position, point.gradient, tf.constant(e[None]))[0] for e in identity]
        hessians[steps] = c.T @ np.stack(hessian) @ c
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(v)
        end = trajectory(factor, q, v).end.point.position
    jacobian = tape.jacobian(end, v, experimental_use_pfor=False)[0, :, 0]
    np.testing.assert_allclose(jacobian, STEPS * STEP * c @ (identity + residuals[STEPS]), atol=1e-10)


@pytest.mark.parametrize("frequency", [0.0, 0.6, 1.0])
@pytest.mark.parametrize("has_flow", [False, True])
@pytest.mark.parametrize("steps", [1, 2, 3, 4])
def test_reversible(frequency, has_flow, steps):
    factor, q, v = random_factor(STRUCTURES["band_and_rank"], DIM), starts(3, DIM), starts(3, DIM, seed=1)
    options = {"steps": steps, "frequency": frequency, "flow": random_flow(DIM) if has_flow else None}
    out = trajectory(factor, q, v, **options)
    back = trajectory(factor, out.end.point.position, -out.end.velocity, **options)
    np.testing.assert_allclose(back.end.point.position, q, atol=1e-9)
    np.testing.assert_allclose(back.energy_error, -out.energy_error, atol=1e-9)


@pytest.mark.parametrize("has_flow", [False, True])
def test_volume_changes_only_by_the_transforms_jacobian(has_flow):
    factor, flow = random_factor(eh.Cholesky(), DIM), random_flow(DIM) if has_flow else None
    shifts = 1e-6 * np.concatenate([np.zeros((1, 2 * DIM)), np.eye(2 * DIM), -np.eye(2 * DIM)])
    start = starts(1, 2 * DIM) + shifts
    path = trajectory(factor, start[:, :DIM], start[:, DIM:], frequency=1.0, flow=flow)
    end = np.concatenate([path.end.point.position, path.end.velocity], -1)
    jacobian = (end[1 : 2 * DIM + 1] - end[2 * DIM + 1 :]) / 2e-6
    expected = np.ravel(path.end.log_jacobian - path.start.log_jacobian)[0]
    np.testing.assert_allclose(np.linalg.slogdet(jacobian)[1], expected, atol=1e-6)


@pytest.mark.parametrize("steps", [1, 2, 4])
def test_split_integrator_is_exact_on_a_whitened_gaussian(steps):
    factor = random_factor(eh.Cholesky(), DIM)

    def gaussian(x):
        return -0.5 * tf.reduce_sum(factor.solve(x - CENTRE) ** 2, -1)

    q, v = starts(3, DIM), starts(3, DIM, seed=1)
    path = trajectory(factor, q, v, steps=steps, frequency=1.0, log_prob=gaussian, step=np.pi / 2 / steps)
    np.testing.assert_allclose(path.end.point.position, CENTRE + factor.apply(v), atol=1e-12)
    np.testing.assert_allclose(path.energy_error, 0, atol=1e-12)


def order_of_energy_error(log_prob, frequency):
    """The power of the step by which the error of a trajectory of fixed time falls."""
    factor, q, v = eh.Diagonal().from_scale(tf.ones(DIM, tf.float64)), starts(50, DIM), starts(50, DIM, seed=1)
    paths = (trajectory(factor, q, v, n, frequency, log_prob=log_prob, step=1.5 / n) for n in (64, 128))
    coarse, fine = (np.linalg.norm(path.energy_error) for path in paths)
    return np.log2(coarse / fine)


def test_weighted_ends_cancel_the_second_order_error_on_a_gaussian_of_any_scales():
    def gaussian(x):
        return -0.5 * tf.reduce_sum((x / [0.5, 0.8, 1.0, 3.0]) ** 2, -1)

    assert order_of_energy_error(gaussian, None) == pytest.approx(2, abs=0.1)
    assert order_of_energy_error(gaussian, 0.0) == pytest.approx(3, abs=0.15)


def test_weighted_ends_cancel_the_second_order_error_of_a_slight_skew():
    def skewed(x):
        return -tf.reduce_sum((x - CENTRE) ** 2 / 2 + 1e-5 * x**3, -1)

    assert order_of_energy_error(skewed, 1.0) == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("mode", ["eager", "graph", "xla"])
@pytest.mark.parametrize("dtype", [tf.float32, tf.float64])
def test_an_end_that_overflows_is_impossible_though_its_density_is_finite(mode, dtype):
    def energy_error(q, v):
        target = flat_target(lambda x: tf.reduce_sum(tf.clip_by_value(x, -1, 1), -1), q)
        factor = eh.Diagonal().from_scale(tf.constant([dtype.max / 8, 1.0], dtype))
        transform = LinearTransform(factor, tf.zeros(2, dtype), q)
        return integrate(target, transform, target.at(q), v, tf.ones(3, dtype), tf.constant(1)).energy_error

    run = energy_error if mode == "eager" else tf.function(energy_error, jit_compile=mode == "xla")
    error = run(tf.constant([[50.0, 0.0]] * 3, dtype), tf.constant([[1.0, 0.0], [10.0, 0.0], [-10.0, 0.0]], dtype))
    assert np.isfinite(error[0])
    np.testing.assert_array_equal(error[1:], np.inf)


def test_without_rotation_an_origin_that_overflows_is_ignored():
    q, v = starts(3, DIM), starts(3, DIM, seed=1)
    factor = eh.Diagonal().from_scale(tf.constant([1e-10, 1.0, 1.0, 1.0], tf.float64))
    far = tf.constant([1e300, 0.0, 0.0, 0.0], tf.float64)
    assert np.isinf(LinearTransform(factor, far, q).origin[:, 0]).all()
    finite, overflowing = (trajectory(factor, q, v, frequency=0.0, centre=centre) for centre in (CENTRE, far))
    assert np.isfinite(finite.energy_error).all()
    np.testing.assert_array_equal(overflowing.energy_error, finite.energy_error)
    np.testing.assert_array_equal(overflowing.end.point.position, finite.end.point.position)


def test_one_step_without_rotation_is_plain_leapfrog():
    factor, q, v = random_factor(eh.Cholesky(), DIM), starts(3, DIM), starts(3, DIM, seed=1)
    errors = (trajectory(factor, q, v, 1, frequency).energy_error for frequency in (0.0, None))
    np.testing.assert_allclose(*errors, atol=1e-12)


@pytest.mark.parametrize(("options", "expected"), [({}, 3), ({"changing_target": True}, 4)])
def test_a_frozen_step_costs_one_gradient_a_leapfrog_step(options, expected):
    calls = []
    kernel = eh.EntropyAdaptiveHMC(lambda x: calls.append(1) or bent(x), 1, num_leapfrog_steps=3, **options)
    state = starts(2, DIM)
    state, results = kernel.one_step(state, kernel.bootstrap_results(state), seed=(0, 1))
    calls.clear()
    kernel.one_step(state, results, seed=(0, 2))
    assert len(calls) == expected


@pytest.mark.parametrize("steps", ["auto", 3])
def test_a_graph_traces_the_density_once_a_step_and_follows_what_it_closes_over(steps):
    state, traces = starts(2, DIM), []

    def step(scale):
        kernel = eh.EntropyAdaptiveHMC(lambda x: traces.append(1) or bent(scale * x), num_leapfrog_steps=steps)
        results = kernel.bootstrap_results(state)
        traces.clear()
        return kernel.one_step(state, results, seed=(0, 1))[1].proposed_state

    graph, scales = tf.function(step, autograph=False), tf.constant([1.0, 0.5], tf.float64)
    proposals = [graph(scale) for scale in scales]
    assert len(traces) == 1
    np.testing.assert_allclose(proposals, [step(scale) for scale in scales], atol=1e-10)


@pytest.mark.parametrize("dtype", [tf.float32, tf.float64])
def test_noise_is_normal_and_its_signs_are_independent_of_it(dtype):
    noise = draw_noise(tf.constant([3, 4]), tf.zeros([400, 1000], dtype))
    v, signs = noise.velocity().numpy().astype(float).ravel(), rademacher(noise.velocity()).numpy().ravel()
    assert set(signs) == {-1.0, 1.0}
    for values in (v, v**2 - 1, v**3, v**4 - 3, signs, signs * v, signs * v**2, signs[1:] * signs[:-1]):
        assert abs(values.mean()) < 5 * values.std() / np.sqrt(len(values))
