"""Six of posteriordb's posteriors that are not plain hierarchies."""

DATA_SETS = {
    "splines": "mcycle_splines",
    "losses": "loss_curves",
    "dogs": "dogs",
    "lsat": "lsat_data",
    "prophet": "rstan_downloads",
    "hidden_markov": "hmm_example",
}
