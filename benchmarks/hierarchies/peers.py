"""The best recorded peer on each hierarchy, on whichever form suited it best.

Counts of gradients do not depend on the machine. These are from one seed, with 10 chains, 1000 warm-up steps and 1000
draws, of NUTS in NumPyro 0.22 and nutpie 0.16, MAMS in BlackJAX 1.7 and SNAPER in TFP 0.25. Not every peer was run on
every model, and runs of over about five minutes were stopped.
"""

from typing import NamedTuple


class Peer(NamedTuple):
    sampler: str
    form: str
    sampling: float  # effective draws per 1000 gradients
    whole_run: float  # and with warm-up counted


BEST = {
    "funnel": Peer("tfp_snaper", "noncentred", 246.4, 128.2),
    "schools": Peer("tfp_snaper", "noncentred", 70.77, 37.94),
    "radon": Peer("tfp_snaper", "noncentred", 12.79, 7.169),
    "seeds": Peer("nutpie_low_rank", "noncentred", 20.33, 8.280),
    "falcons": Peer("tfp_snaper", "noncentred", 20.81, 12.92),
    "irt_2pl": Peer("tfp_snaper", "centred", 8.085, 4.590),
    "election": Peer("tfp_snaper", "noncentred", 1.718, 1.025),
    "road_deaths": Peer("tfp_snaper", "noncentred", 0.6936, 0.2941),
    "horseshoe": Peer("tfp_snaper", "noncentred", 3.955, 2.158),
}
