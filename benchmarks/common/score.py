"""How draws are scored, the same for every sampler. NumPy only, so that it runs in the peers' environment too."""

import numpy as np

from benchmarks.targets.base import Target

CHAINS = 10
DRAWS = 1000
PEER_WARM_UP = 1000  # the default of Stan and NumPyro
BLOCK = 500  # coordinates per Fourier transform, which bounds its memory


def initial_points(dim: int, seed: int, chains: int = CHAINS) -> np.ndarray:
    """Stan's default start: uniform on (-2, 2) in the unconstrained space."""
    return np.random.RandomState(seed).uniform(-2, 2, (chains, dim))


def split_chains(draws: np.ndarray) -> np.ndarray:
    half = len(draws) // 2
    return np.concatenate([draws[:half], draws[half : 2 * half]], 1)


def ess(draws: np.ndarray) -> np.ndarray:
    """Effective sample size per coordinate of [draws, chains, dim]: split chains, Geyer's monotone sequence.

    Within a few percent of ArviZ's, but for all coordinates at once: its loop over them takes longer than the sampling.
    """
    x = split_chains(draws)
    n = len(x)
    spectrum = np.fft.rfft(x - x.mean(0), 2 * n, axis=0)
    autocovariance = np.fft.irfft((spectrum * spectrum.conj()).real.mean(1), axis=0)[:n] / n
    within = autocovariance[0] * n / (n - 1)
    pooled = autocovariance[0] + x.mean(0).var(0, ddof=1)
    rho = 1 - (within - autocovariance) / np.maximum(pooled, 1e-300)
    pairs = np.minimum.accumulate(np.maximum(rho[0 : n - 1 : 2] + rho[1:n:2], 0), axis=0)
    total = n * x.shape[1]
    return np.where(within > 0, total / np.maximum(2 * pairs.sum(0) - 1, 1 / np.log10(total)), 0)


def ess_of_moments(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each coordinate's effective sample size for its mean, and for its variance."""
    blocks = np.array_split(draws, -(-draws.shape[-1] // BLOCK), -1)
    of_mean = np.concatenate([ess(block) for block in blocks])
    return of_mean, np.concatenate([ess((block - block.mean((0, 1))) ** 2) for block in blocks])


def split_r_hat(draws: np.ndarray) -> np.ndarray:
    x = split_chains(draws)
    within = np.maximum(x.var(0, ddof=1).mean(0), 1e-300)
    return np.sqrt((len(x) - 1) / len(x) + x.mean(0).var(0, ddof=1) / within)


def moment_errors(target: Target, draws: np.ndarray) -> dict[str, float]:
    """The worst errors of mean and standard deviation, in reference standard deviations, where there are any."""
    if target.moments is None:
        return {}
    (mean, sd), reported = target.moments, target.report(draws)
    return {
        "mean_error": float(np.max(np.abs(reported.mean((0, 1)) - mean) / sd)),
        "sd_error": float(np.max(np.abs(reported.std((0, 1)) / sd - 1))),
    }


def score(target: Target, draws: np.ndarray) -> dict[str, float]:
    """The worst effective sample size over means and variances, and the errors against the reference moments.

    Variances count because a trajectory of half a period gives a huge ESS of the mean and never mixes.
    """
    draws = np.asarray(draws, float)
    if not np.isfinite(draws).all():
        return {"ess": 0.0, "ess_mean": 0.0}
    of_mean, of_variance = (float(values.min()) for values in ess_of_moments(draws))
    return {"ess": min(of_mean, of_variance), "ess_mean": of_mean, **moment_errors(target, draws)}
