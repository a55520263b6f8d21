"""The one check of all that stands between a user's model and the draws.

The density of the sampler's coordinates must be the model's own (`reference`), at the values that they stand for, times
a Jacobian that is measured from that map (`jacobian`). `comparison` holds what a program recorded against that. Nothing
here imports a rewrite of the model: only the table of TFP's errors, and the names of its families.
"""
