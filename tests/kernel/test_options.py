"""Bad options get a quick error that names the cause and the cure."""

import warnings

import numpy as np
import pytest
import tensorflow as tf
from support.kernels import standard_normal, starts

import entropy_hmc as eh


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preconditionner": "banded"}, "Did you mean `preconditioner`.*The options are: .*objective"),
        ({"max_tree_depth": 5}, "max_leapfrog_steps"),
        ({"preconditioner": "dense"}, "'linear', 'diagonal', 'cholesky', 'banded', 'low_rank', 'hierarchical', 'flow'"),
        ({"objective": "gsm"}, "'entropy', 'esjd', 'l2hmc'"),
        ({"num_adaptation_steps": -1}, "at least 0"),
        ({"num_adaptation_steps": 0.1}, "step_size="),
        ({"num_leapfrog_steps": 0}, "at least 1"),
        ({"num_leapfrog_steps": "automatic"}, '"auto"'),
        ({"num_leapfrog_steps": tf.constant([2, 3])}, "whole number"),
        ({"max_leapfrog_steps": None}, "whole number"),
        ({"learning_rate": 0}, "positive"),
        ({"step_size": [0.1, np.nan]}, "positive"),
        ({"target_accept_prob": 1.0}, "between 0 and 1"),
        ({"hessian_vector_product": "forward"}, "'finite_difference', 'autodiff'"),
        ({"separate_chain_axes": "first"}, "integer"),
        ({"changing_target": "no"}, "True or False"),
        ({"exact_gradients": True}, "num_leapfrog_steps"),
        ({"warm_start": np.eye(2)}, "initial_factor"),
        ({"settings": {"beta_rate": 0.1}}, "AdaptationSettings"),
    ],
)
def test_refused_at_construction(options, message):
    with pytest.raises((TypeError, ValueError), match=message) as caught:
        eh.EntropyAdaptiveHMC(standard_normal, **options)
    assert "argument" not in str(caught.value), "replica exchange would replace this message"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: eh.LowRank(0), "rank"),
        (lambda: eh.Hierarchical(max_drivers=0), "max_drivers"),
        (lambda: eh.Banded(bandwidth=1.5), "bandwidth"),
        (lambda: eh.Flow(bijector_fn=print), "together"),
        (lambda: eh.AdaptationSettings(continue_prob=1), "between 0 and 1"),
        (lambda: eh.AdaptationSettings.paper(beta_range=(2, 1)), "rising"),
        (lambda: eh.learnt_factor([1, 2]), "final_kernel_results"),
    ],
)
def test_other_objects_check_their_options(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def earlier(dim, structure):
    return eh.EntropyAdaptiveHMC(standard_normal, preconditioner=structure).bootstrap_results(starts(2, dim))


@pytest.mark.parametrize(
    ("options", "dim", "message"),
    [
        ({"preconditioner": "cholesky"}, 100_000, "limited to 4096.*low_rank"),
        ({"preconditioner": "flow"}, 1, "two dimensions"),
        ({"initial_factor": np.ones(4)}, 3, r"\(4,\).*3 dimensions"),
        ({"initial_factor": np.ones((2, 3))}, 3, "3×3"),
        ({"initial_factor": np.ones((3, 3))}, 3, "invertible"),
        ({"step_size": np.ones(5)}, 3, "do not broadcast"),
        ({"separate_chain_axes": 1}, 3, "do not have"),
        ({"warm_start": earlier(4, "auto")}, 3, "same model"),
        ({"warm_start": earlier(3, "diagonal"), "preconditioner": "banded"}, 3, "does not fit"),
    ],
)
def test_refused_at_bootstrap(options, dim, message):
    with pytest.raises(ValueError, match=message):
        eh.EntropyAdaptiveHMC(standard_normal, **options).bootstrap_results(starts(2, dim))


def test_a_kernel_is_rebuilt_from_its_parameters():
    kernel = eh.EntropyAdaptiveHMC(standard_normal, 7, preconditioner=eh.Banded(2), name="mine")
    assert type(kernel)(**kernel.parameters).parameters == kernel.parameters
    assert kernel.copy(num_adaptation_steps=9).parameters == {**kernel.parameters, "num_adaptation_steps": 9}


@pytest.mark.parametrize(
    "change",
    [
        {"eigenvalue_threshold": 0.5},
        {"beta_rate": 0.1},
        {"beta_range": (1, 2)},
        {"gamma_rate": 2},
        {"gamma_range": (1, 2)},
    ],
)
def test_a_setting_that_automatic_trajectories_ignore_is_named(change):
    settings = eh.AdaptationSettings(**change)
    with pytest.warns(UserWarning, match=f"settings {next(iter(change))} belong.*num_leapfrog_steps"):
        eh.EntropyAdaptiveHMC(standard_normal, settings=settings)
    with warnings.catch_warnings(action="error"):
        eh.EntropyAdaptiveHMC(standard_normal, settings=settings, num_leapfrog_steps=3)
        eh.EntropyAdaptiveHMC(standard_normal, settings=eh.AdaptationSettings(adam_beta_1=0.6))
