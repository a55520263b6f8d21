"""Any nest of parts, any batch of chains, either float type."""

import collections

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from support.kernels import assert_moments, assert_same, chain, run, standard_normal, starts

import entropy_hmc as eh

Parts = collections.namedtuple("Parts", "a b c")


def three_parts(a, b, c):
    return -0.5 * ((a - 1) ** 2 + tf.reduce_sum((b - a) ** 2 / 0.01) + tf.reduce_sum((c / 10) ** 2))


@pytest.mark.parametrize(
    "container",
    [list, tuple, Parts._make, lambda parts: dict(zip("cab", np.roll(np.array(parts, object), 1), strict=True))],
)
@pytest.mark.parametrize("mode", ["eager", "xla"])
@pytest.mark.slow
def test_draws_keep_the_structure_of_the_state(container, mode):
    state = container([0.5, np.zeros((2, 1), np.float32), tf.Variable(tf.zeros([1, 2, 2]))])
    draws, _, results = run(
        eh.EntropyAdaptiveHMC(three_parts, 5, max_leapfrog_steps=2), state, draws=3, burnin=5, mode=mode
    )
    tf.nest.assert_same_structure(draws, state)
    assert [part.shape for part in tf.nest.flatten(draws)] == [(3,), (3, 2, 1), (3, 1, 2, 2)]
    assert len(results.accepted_results.grads_target_log_prob) == 3


def test_one_chain_with_no_axis_learns_across_parts():
    state = {"c": tf.zeros([1, 2, 2]), "a": 0.5, "b": np.zeros((2, 1), np.float32)}
    draws, stats, results = run(eh.EntropyAdaptiveHMC(three_parts, preconditioner="linear"), state, draws=5000)
    c = eh.learnt_factor(results).to_dense().numpy()
    assert (c @ c.T)[0, 1] > 0.8 and np.mean(stats["leapfrogs_taken"]) < 2
    assert_moments(np.reshape(draws["a"], (-1, 10), order="F"), 1, 1)
    assert_moments(np.reshape(draws["c"], (-1, 4)), 0, 10)


@pytest.mark.slow
@pytest.mark.parametrize(("chains", "structure"), [((1,), "auto"), ((2, 3), "linear"), ((3,), "linear")])
def test_each_chain_is_accepted_on_its_own(chains, structure):
    kernel = eh.EntropyAdaptiveHMC(lambda x: -tf.reduce_sum(tf.math.log(tf.cosh(x / 30)), -1), preconditioner=structure)
    draws, stats, results = run(kernel, starts(*chains, 3, dtype=np.float32), draws=4000)
    accepted = stats["is_accepted"].numpy()
    np.testing.assert_array_equal(np.any(draws[1:] != draws[:-1], -1), accepted[1:])
    assert accepted.shape[1:] == chains and (chains == (1,) or np.any(np.ptp(accepted.reshape(4000, -1) * 1, axis=1)))
    assert results.adaptation.is_settled
    assert_moments(np.reshape(draws, (4000, -1)), 0, 30 * np.pi / 2)


WIDTHS = [float, np.float32, np.float64, tf.constant, lambda x: tf.constant(x, tf.float64)]


@pytest.mark.parametrize(
    ("dtype", "number", "mode"),
    [
        *((dtype, number, "eager") for dtype in (np.float32, np.float64) for number in WIDTHS),
        (np.float32, WIDTHS[-1], "xla"),
        (np.float64, tf.constant, "xla"),
    ],
)
def test_options_of_any_width_take_the_dtype_of_the_state(dtype, number, mode):
    options = {"step_size": 0.5, "learning_rate": 0.1, "target_accept_prob": 0.8, "initial_factor": 2.0}
    options = {name: number(value) for name, value in options.items()}
    kernel = eh.EntropyAdaptiveHMC(standard_normal, np.int64(2), max_leapfrog_steps=tf.constant(4, tf.int64), **options)
    outputs = run(kernel, starts(2, 2, dtype=dtype), draws=1, burnin=0, mode=mode)
    assert {x.dtype for x in tf.nest.flatten(outputs) if x.dtype.is_floating} == {tf.as_dtype(dtype)}


@pytest.mark.parametrize("other", [tf.zeros(2, tf.float64), tf.zeros(2, tf.int32), 3])
def test_a_part_of_another_type_is_named(other):
    kernel = eh.EntropyAdaptiveHMC(lambda a, b: standard_normal(a))
    with pytest.raises((TypeError, ValueError), match=r"state\['b'\]"):
        kernel.bootstrap_results({"a": tf.zeros(2), "b": other})


@pytest.mark.slow
def test_an_empty_part_comes_back_empty():
    kernel = eh.EntropyAdaptiveHMC(lambda a, _: standard_normal(a), preconditioner="linear")
    (draws, empty), _, _ = run(kernel, [starts(10, 2), starts(10, 0)])
    assert empty.shape == (500, 10, 0)
    assert_moments(draws)


@pytest.mark.parametrize(("mode", "structure"), [("xla", "auto"), ("graph", "banded")])
@pytest.mark.slow
def test_unknown_chain_count_and_tensor_options_need_one_trace(mode, structure):
    signature = [tf.TensorSpec([None, 2], tf.float64), tf.TensorSpec([], tf.int32), tf.TensorSpec([], tf.int64)]

    @tf.function(input_signature=signature, jit_compile=mode == "xla")
    def fit(state, warm_up, steps):
        kernel = eh.EntropyAdaptiveHMC(standard_normal, warm_up, num_leapfrog_steps=steps, preconditioner=structure)
        return chain(kernel, state, 500, warm_up)

    for chains, warm_up, steps in [(8, 200, 3), (8 if mode == "xla" else 13, 150, 1)]:
        draws, stats, _ = fit(starts(chains, 2), warm_up, steps)
        assert np.all(stats["leapfrogs_taken"] == steps) and not np.any(stats["is_adapting"])
        assert_moments(draws)
    assert fit.experimental_get_tracing_count() == 1


@pytest.mark.parametrize("columns", [1, 7])
def test_a_density_of_the_wrong_shape_shows_both_shapes(columns):
    kernel = eh.EntropyAdaptiveHMC(lambda x: standard_normal(x)[:, None] + tf.zeros(columns))
    with pytest.raises(ValueError, match=rf"\(4, {columns}\).*\(4, 3\).*sum"):
        kernel.bootstrap_results(tf.zeros([4, 3]))


@pytest.mark.slow
@pytest.mark.parametrize("separate", [(1,), ()])
def test_batch_members_that_are_different_posteriors(separate):
    scales = np.array([0.01, 100.0] if separate else [0.3, 3.0])[:, None]
    kernel = eh.EntropyAdaptiveHMC(lambda x: standard_normal(x / scales), separate_chain_axes=separate)
    draws, _, results = run(kernel, starts(10, 2, 3))
    assert_moments(draws, 0, scales)
    if separate:
        np.testing.assert_allclose(eh.learnt_factor(results).diag_part() / scales, 1, rtol=0.05)


@pytest.mark.slow
def test_a_shared_preconditioner_never_mixes_up_posteriors():
    """Their densities differ by a constant, so half of the chains look like outlier chains."""
    scales, offsets = np.array([0.01, 100.0])[:, None], np.array([0.0, -500.0])
    kernel = eh.EntropyAdaptiveHMC(lambda x: standard_normal(x / scales) + offsets, max_leapfrog_steps=64)
    draws, _, results = run(kernel, tf.constant(np.random.default_rng(0).normal(size=(200, 2, 1)) * scales), draws=100)
    assert not np.any(results.counts.rescues)
    assert_moments(np.reshape(np.asarray(draws)[-1] / scales, (5, 40, 2)), resolution=0.12)


shapes = st.lists(st.integers(0, 3), max_size=2).map(tuple)
nests = st.recursive(
    st.builds(object),
    lambda inner: (
        st.lists(inner, min_size=1, max_size=2)
        | st.tuples(inner, inner)
        | st.dictionaries(st.sampled_from("xyz"), inner, min_size=1, max_size=2)
    ),
    max_leaves=4,
)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(
    nest=nests,
    chains=st.lists(st.integers(1, 3), max_size=3).map(tuple),
    dtype=st.sampled_from([np.float32, np.float64]),
    structure=st.sampled_from(["auto", "diagonal", "low_rank", "banded"]),
    data=st.data(),
)
@pytest.mark.slow
def test_any_nest_moves_exactly_like_its_flat_form(nest, chains, dtype, structure, data):
    events = [(2,)] + [data.draw(shapes) for _ in tf.nest.flatten(nest)[1:]]
    separate = data.draw(st.sets(st.integers(0, len(chains) - 1), max_size=2)) if chains else ()
    state = tf.nest.pack_sequence_as(nest, [starts(*chains, *e, dtype=dtype, seed=i) for i, e in enumerate(events)])

    def flatten(parts):
        pairs = zip(tf.nest.flatten(parts), events, strict=True)
        return tf.concat([tf.reshape(part, [*chains, int(np.prod(event))]) for part, event in pairs], -1)

    def flat_log_prob(x):
        return standard_normal(tf.cumsum(x, -1))

    def two_steps(log_prob, state):
        kernel = eh.EntropyAdaptiveHMC(log_prob, preconditioner=structure, separate_chain_axes=sorted(separate))
        first = results = kernel.bootstrap_results(state)
        for step in range(2):
            state, results = kernel.one_step(state, results, seed=(0, step))
        for before, after in zip(tf.nest.flatten(first), tf.nest.flatten(results), strict=True):
            assert (before.shape, before.dtype) == (after.shape, after.dtype)
        return state, results

    moved, results = two_steps(lambda *args, **kwargs: flat_log_prob(flatten([args, kwargs])), state)
    flat_moved, flat_results = two_steps(flat_log_prob, flatten(state))
    tf.nest.assert_same_structure(moved, state)
    assert_same((flatten(moved), results.adaptation), (flat_moved, flat_results.adaptation))
    np.testing.assert_allclose(results.target_log_prob, flat_log_prob(flatten(moved)), rtol=1e-5)
