"""Whatever the user hands to `sample()`, as one unconstrained density over chains."""
