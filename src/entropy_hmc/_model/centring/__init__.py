"""Coordinates in which a hierarchy is nearly a standard normal, whether it is written centred or not.

The likelihood is approximated by one Gaussian in all Gaussian latents, and the sampler moves the u that would be
standard normal, at every value of the scales, if that were exact. As in expectation propagation, the approximation's
factors are `Sites`, in natural parameters. Any sites give the exact posterior, and good ones remove its funnels. From u
to the model's own, *written* state there are two steps:

1. `sites` warps the scales, and solves for the small groups of effects, which it keeps whole with their correlations.
2. `partial` runs the model. Large groups, series and vectors are partially centred, given the small groups.

`dependencies` and `structure` find which is which, `refit` fits the sites, and `centred` is what a run uses.
"""
