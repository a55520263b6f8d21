"""Resuming, seeds, reuse, export and size."""

import gc
import weakref

import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from support.kernels import assert_moments, assert_same, bent, chain, in_mode, random_flow, run, standard_normal, starts

import entropy_hmc as eh
from entropy_hmc._core.learning import without_idle_map


@pytest.mark.parametrize("mode", ["eager", "xla"])
def test_a_run_split_in_mid_adaptation_is_the_same_run(mode):
    step = in_mode(lambda state, results, seed: eh.EntropyAdaptiveHMC(bent, 30).one_step(state, results, seed), mode)

    def advance(state, results, steps):
        for i in steps:
            state, results = step(state, results, tf.constant([7, i]))
        return state, results

    start = starts(4, 3), eh.EntropyAdaptiveHMC(bent, 30).bootstrap_results(starts(4, 3))
    stored = tf.nest.map_structure(np.asarray, advance(*start, range(15)))
    frozen = advance(*start, range(30))
    whole = advance(*frozen, range(30, 40))
    assert_same(advance(*stored, range(15, 40)), whole)
    assert_same(frozen[1].adaptation._replace(step=()), whole[1].adaptation._replace(step=()))
    assert not np.array_equal(stored[1].adaptation.learning.factor.lower, whole[1].adaptation.learning.factor.lower)


@pytest.mark.slow
def test_one_compiled_function_serves_new_data_repeats_seeds_and_exports(tmp_path):
    module = tf.Module()

    @tf.function(jit_compile=True, input_signature=[tf.TensorSpec([2], tf.float64), tf.TensorSpec([2], tf.int32)])
    def fit(data, seed):
        draws, _, results = chain(
            eh.EntropyAdaptiveHMC(lambda x: standard_normal(x - data)), 0 * starts(10, 2), seed=seed
        )
        return draws, results.adaptation.entropy

    for shift in range(30):
        assert_moments(fit(np.full(2, 1.0 * shift), [shift, 0])[0], shift)
    assert fit.experimental_get_tracing_count() == 1
    first = fit(np.zeros(2), [1, 2])
    assert_same(first, fit(np.zeros(2), [1, 2]))
    assert len(np.unique(first[0][-1])) == 20 and not np.array_equal(first[0], fit(np.zeros(2), [1, 3])[0])
    module.fit = fit
    tf.saved_model.save(module, str(tmp_path))
    assert_same(first, tf.saved_model.load(str(tmp_path)).fit(np.zeros(2), [1, 2]))


def test_dropped_kernels_leave_nothing_behind():
    references = []
    for _ in range(30):
        data = tf.ones(2, tf.float64)
        kernel = eh.EntropyAdaptiveHMC(lambda x, data=data: standard_normal(x - data))
        _, results = kernel.one_step(starts(2, 2), kernel.bootstrap_results(starts(2, 2)))
        references += [weakref.ref(x) for x in (kernel, data, results.adaptation.learning.centre)]
    del kernel, data, results
    gc.collect()
    assert not any(reference() is not None for reference in references)


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["diagonal", "banded", "auto"])
@pytest.mark.parametrize("mode", ["graph", "xla"])
def test_no_square_array_in_a_hundred_thousand_dimensions(structure, mode):
    dim, kernel = 100_000, eh.EntropyAdaptiveHMC(lambda x: standard_normal(x / 3), preconditioner=structure)
    function = in_mode(lambda x: kernel.one_step(x, kernel.bootstrap_results(x), seed=(0, 1))[1], mode)
    graph = function.get_concrete_function(starts(2, dim)).graph.as_graph_def(add_shapes=True)
    nodes = [*graph.node, *(node for inner in graph.library.function for node in inner.node_def)]
    sizes = [np.prod([d.size for d in shape.dim]) for node in nodes for shape in node.attr["_output_shapes"].list.shape]
    assert 2 * dim <= max(sizes) < 100 * dim
    for _ in range(2):  # a temporary variable that a graph leaks fails only the next call
        results = function(starts(2, dim))
        assert np.all(np.isfinite(eh.learnt_factor(results).matvec(starts(dim))))
    assert eh.preconditioner_name(results) == structure.replace("auto", "low_rank")


def test_warm_start_skips_the_warm_up():
    def log_prob(x):
        return standard_normal(tf.cumsum(x, -1) / 50)

    wrapped = tfp.mcmc.TransformedTransitionKernel(eh.EntropyAdaptiveHMC(log_prob, 200), tfp.bijectors.Identity())
    draws, _, earlier = run(wrapped, starts(10, 3), draws=1, burnin=200, mode="graph")
    more, stats, results = run(
        eh.EntropyAdaptiveHMC(log_prob, 0, warm_start=earlier), draws[-1], burnin=0, mode="graph"
    )
    assert_same(results.adaptation.learning, without_idle_map(earlier.inner_results.adaptation.learning))
    assert np.mean(stats["leapfrogs_taken"]) < 1.5
    assert_moments(np.cumsum(more, -1), 0, 50)
    with pytest.raises(TypeError, match="Give earlier learning as `warm_start`"):
        eh.EntropyAdaptiveHMC(log_prob, 0, initial_factor=earlier)


def test_a_warm_started_flow_goes_on_learning_under_the_linear_map_that_it_was_fitted_to():
    flow = eh.Flow(hidden_size=5)
    earlier = eh.EntropyAdaptiveHMC(bent, preconditioner=flow).bootstrap_results(starts(8, 2)).adaptation.learning
    earlier = earlier._replace(flow=random_flow(2))
    learning = run(eh.EntropyAdaptiveHMC(bent, 40, warm_start=earlier), starts(8, 2), 1, 40, "graph")[
        2
    ].adaptation.learning
    assert_same((learning.factor, learning.centre), (earlier.factor, earlier.centre))
    change = max(np.abs(a - b).max() for a, b in zip(*map(tf.nest.flatten, (learning.flow, earlier.flow)), strict=True))
    assert 0 < change < 0.2


@pytest.mark.parametrize("structure", ["diagonal", "cholesky"])
def test_a_dense_factor_that_was_found_to_be_diagonal_serves_either_structure(structure):
    kernel = eh.EntropyAdaptiveHMC(bent, preconditioner="linear", initial_factor=[1.0, 2.0])
    earlier = kernel.bootstrap_results(starts(8, 2)).adaptation.learning._replace(is_diagonal=tf.constant(True))
    assert eh.preconditioner_name(earlier) == "diagonal"
    results = eh.EntropyAdaptiveHMC(bent, warm_start=earlier, preconditioner=structure).bootstrap_results(starts(8, 2))
    np.testing.assert_allclose(eh.learnt_factor(results).to_dense(), np.diag([1, 2]))
    assert eh.preconditioner_name(results) == structure
    again = eh.EntropyAdaptiveHMC(bent, warm_start=results, preconditioner=structure).bootstrap_results(starts(8, 2))
    assert_same(again.adaptation.learning, results.adaptation.learning)


MATRIX = np.array([[1.0, 2.0], [-0.5, 3.0]])


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (3.0, 9 * np.eye(2)),
        ([1.0, 2.0], np.diag([1, 4])),
        (MATRIX, MATRIX @ MATRIX.T),
        (tf.linalg.LinearOperatorFullMatrix(MATRIX), MATRIX @ MATRIX.T),
        (tf.linalg.LinearOperatorDiag([1.0, 2.0]), np.diag([1, 4])),
    ],
)
def test_initial_factor(given, expected):
    results = eh.EntropyAdaptiveHMC(standard_normal, initial_factor=given).bootstrap_results(starts(3, 2))
    factor = eh.learnt_factor(results).to_dense().numpy()
    np.testing.assert_allclose(factor @ factor.T, expected, atol=1e-12)


def test_energy_is_the_hamiltonian():
    _, stats, _ = run(eh.EntropyAdaptiveHMC(standard_normal, 0), starts(50, 6), draws=200, burnin=20, mode="graph")
    kinetic = np.mean(stats["energy"] + stats["target_log_prob"])
    np.testing.assert_allclose(kinetic, 3, atol=5 * np.sqrt(3 / 10_000))
