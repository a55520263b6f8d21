"""Coordinates in which a hierarchy is nearly a standard normal, whether it is written centred or not.

The likelihood is stood in for by one Gaussian observation of all Gaussian latents, and the sampler moves the u that
would be standard normal, at every value of the scales, if that were exact. The stand-in is a `Sites`. Any sites give
the exact posterior, and good ones remove its funnels. From u to the model's own, *written* state there are two steps:

1. `blocks` warps the scales, and solves for the small groups of effects, which it keeps whole with their correlations.
2. `partial` runs the model. Large groups, series and vectors have the diagonal of the stand-in, given the small groups.

`survey` and `structure` find which is which, `refit` finds the stand-in, and `centred` is what a run uses.
"""
