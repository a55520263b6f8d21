"""The public names, options and fields. Later releases may add to these, and may remove or rename none."""

import dataclasses
import inspect
import subprocess
import sys

import pytest
import tensorflow as tf

import entropy_hmc as eh

SIGNATURES = {
    "EntropyAdaptiveHMC": "target_log_prob_fn num_adaptation_steps=500 * num_leapfrog_steps='auto' "
    "preconditioner='auto' objective='entropy' step_size=None learning_rate=None target_accept_prob=None "
    "max_leapfrog_steps=1024 initial_factor=None warm_start=None separate_chain_axes=() changing_target=False "
    "rescue_chains=True hessian_vector_product='finite_difference' exact_gradients=False settings=None name=None",
    "sample": "model observed=None * num_draws=1000 num_chains=None seed=None initial_state=None progress=True "
    "checkpoint_dir=None strategy=None jit_compile=None coords=None dims=None var_names=None thin=1 missing='refuse' "
    "reparameterize=True",
    "Diagonal": "",
    "Cholesky": "",
    "LowRank": "rank=8",
    "Banded": "bandwidth=1 rank=4",
    "Hierarchical": "max_drivers=8",
    "Flow": "num_layers=None hidden_size=32 bijector_fn=None initial_parameters=None",
    "Learning": "factor centre step_size trajectory_length frequency is_diagonal flow=() hierarchy=() sites=() "
    "supports=()",
    "trace_stats": "state results",
    "learnt_factor": "results",
    "preconditioner_name": "results",
    "save_learning": "path source",
    "load_learning": "path",
    "load_fit": "path",
    "sample_prior": "model * num_draws=1000 seed=None",
}


def test_names():
    names = {*SIGNATURES, "AdaptationSettings", "EntropyAdaptiveHMCResults", "Fit"}
    # A subpackage becomes an attribute once anything imports it.
    assert set(eh.__all__) == names == {name for name in vars(eh) if not name.startswith("_")} - {"drop_in"}


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    words = []
    for parameter in inspect.signature(getattr(eh, name)).parameters.values():
        if parameter.kind == parameter.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if parameter.kind != parameter.VAR_KEYWORD:
            words.append(parameter.name + ("" if parameter.default is parameter.empty else f"={parameter.default!r}"))
    assert " ".join(words) == SIGNATURES[name]


def test_fields():
    results = eh.EntropyAdaptiveHMC(lambda x: -x * x).bootstrap_results(tf.zeros(2))
    assert " ".join(results._fields) == (
        "accepted_results proposed_results proposed_state log_accept_ratio is_accepted step_size seed has_divergence "
        "leapfrogs_taken energy is_capped counts adaptation"
    )
    assert " ".join(results.accepted_results._fields) == "target_log_prob grads_target_log_prob"
    assert " ".join(results.counts._fields) == "divergences rescues skipped_updates"
    assert " ".join(results.adaptation._fields) == "step num_steps learning is_settled entropy eigenvalue workings"
    assert " ".join(eh.trace_stats(None, results)) == (
        "target_log_prob accept_prob is_accepted has_divergence energy leapfrogs_taken step_size trajectory_length "
        "entropy is_capped is_adapting"
    )
    assert " ".join(field.name for field in dataclasses.fields(eh.AdaptationSettings)) == (
        "learning_rate_decay adam_beta_1 adam_beta_2 adam_epsilon exact_terms continue_prob spectral_bound "
        "eigenvalue_threshold beta_rate beta_range gamma_rate gamma_range control_variate max_influence guided_start"
    )
    members = {name for name in [*dir(eh.Fit), *eh.Fit.__dataclass_fields__] if not name.startswith("_")}
    assert " ".join(sorted(members)) == (
        "coords cross_validate dims draws extend is_partial learning log_likelihood log_prior observed plot_adaptation "
        "preconditioner predict save select_chains select_draws stats summary to_arviz warmup_stats warnings "
        "with_quantities"
    )


def test_importing_is_silent_changes_nothing_and_loads_no_plotting():
    script = """
import contextlib, io, os, sys, warnings
import numpy as np, tensorflow as tf, tensorflow_probability as tfp
tfp.mcmc, tfp.experimental.mcmc, tfp.distributions  # these load lazily

def settings():
    rounds = tf.config.experimental.tensor_float_32_execution_enabled()
    return dict(os.environ), list(warnings.filters), np.geterr(), rounds

before, loaded, output = settings(), set(sys.modules), io.StringIO()
with contextlib.redirect_stdout(output), contextlib.redirect_stderr(output):
    import entropy_hmc
assert settings() == before and not output.getvalue()
assert not {name.split(".")[0] for name in set(sys.modules) - loaded} & {"arviz", "matplotlib", "xarray"}
tf.config.threading.set_intra_op_parallelism_threads(3)  # refused if TensorFlow's runtime has been started
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
