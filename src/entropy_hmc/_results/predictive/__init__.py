"""Running a model forwards, once for each draw: prior draws, predictions and pointwise log-likelihoods."""
