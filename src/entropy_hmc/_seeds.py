"""All of a fit's randomness, as a pure function of its seed."""

import secrets
from typing import Any

import numpy as np

Seed = tuple[int, int]

_WORD = 2**32


def as_seed(seed: Any) -> Seed | None:
    """Returns two unsigned 32-bit words. An integer n is the pair (0, n)."""
    if seed is None:
        return None
    array = np.asarray(seed)
    if array.dtype.kind not in "iu" or array.shape not in ((), (2,)):
        raise TypeError(f"`seed` must be None, an integer of up to 64 bits or a pair of integers, but it is {seed!r}.")
    high, low = array.tolist() if array.ndim else divmod(int(array), _WORD)
    return high % _WORD, low % _WORD


def fresh_seed() -> Seed:
    return secrets.randbits(32), secrets.randbits(32)


def start_generator(seed: Seed) -> np.random.Generator:
    """Returns the generator of the starting points."""
    return np.random.default_rng(list(seed))


def step_seeds(seed: Seed, replica: int, first_step: int, count: int) -> np.ndarray:
    """Returns the kernel's seeds [count, 2]. Philox counts, so a step's seed needs none of the earlier ones."""
    key = np.array([seed[0] * _WORD + seed[1], replica], np.uint64)
    words = np.random.Philox(counter=first_step, key=key).random_raw((count, 4))
    return words[:, :2].astype(np.uint32).view(np.int32)
