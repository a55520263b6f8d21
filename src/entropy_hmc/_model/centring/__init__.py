"""Coordinates between the centred and the non-centred form of a hierarchy, chosen element by element.

A latent part x = loc + scale·ε whose location or scale depends on other latent parts is *sited*: everything below it
in the model is stood in for by one Gaussian pseudo-observation per element, and the sampler moves the u that would be
standard normal if that were exact. The model's own state x, its *written* coordinates, has the same length and layout,
and is what starts and stored runs are expressed in. Any sites give the exact posterior. Good ones remove its funnels.
A part that the model itself scales and shifts is sited too, with its pseudo-observations on the effects.

`model.centring` is None if no part is sited, and otherwise a `Centring`. States are [chains, d], and
`Sites(precision[d], pull[d])` are run-time inputs, so that one compiled program serves them all:

    sites = centring.initial_sites()                 # NumPy zeros: the non-centred form
    u = centring.from_written(x, observed, sites)    # `to_written` undoes it
    centring.log_prob(u, observed, sites)            # [chains], with the Jacobian
    centring.constrain(u, observed, sites)           # the values that the user sees, by name
    _, x, g = centring.evidence(u, observed, sites)  # [chains, d] each, for about the cost of a gradient
    sites = centring.fit_sites(x, g)                 # in NumPy, from a hundred such rows or so

New sites change what u means: go to the written coordinates with the old ones, and come back with the new.
`centring.names` lists the sited parts, and `centring.feeds_scale` [d] marks the coordinates that some scale follows.
"""

from entropy_hmc._model.centring.sites import Evidence, Sites

__all__ = ["Evidence", "Sites"]
