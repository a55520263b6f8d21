"""The same posteriors by NumPyro's NUTS, in the form and from the start that suit it. As a command it takes a job.

Each function records the quantities that are compared. It needs an environment with benchmarks/peers.txt.
"""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import deterministic, factor, sample
from numpyro import distributions as dist

from benchmarks.agreement.data import drug_level, load
from benchmarks.common.records import Record
from benchmarks.common.score import ess
from benchmarks.hierarchies.data import ELECTION_GROUPS, Data, scored_columns

CHAINS, WARM_UP, DRAWS = 4, 1000, 2500
STARTS = {
    "drug": {"usual_scale": np.array([1.5, 0.04, 0.46]), "spread_scale": np.full(3, 0.1)},
    "michaelis_menten": {"top_scale": 1.2, "half_scale": 3.0},
    "lotka_volterra": {"rates_scale": np.array([0.55, 0.028, 0.8, 0.024]), "first_scale": np.array([33.0, 6])},
    "basis_gp": {"mean_length_scale": 0.4, "noise_length_scale": 0.5},
}


def standard(name: str, *shape: int) -> Any:
    return sample(f"{name}_raw", dist.Normal().expand(shape))


def effects(name: str, index: np.ndarray) -> Any:
    return deterministic(name, sample(f"{name}_scale", dist.HalfNormal(1)) * standard(name, index.max() + 1))[index]


def election(data: Data) -> None:
    logits = data["design"] @ sample("beta", dist.Normal(0, 10).expand([5]))
    logits += sum(effects(name, data[name]) for name in ELECTION_GROUPS)
    sample("y", dist.Binomial(data["trials"], logits=logits), obs=data["votes"])


def autoregression(data: Data) -> None:
    """With the series integrated out by Kalman's filter."""
    mean, memory = sample("mean", dist.Normal(0, 5)), sample("memory", dist.Uniform(-1, 1))
    step, noise = (sample(f"{name}_scale", dist.HalfNormal(1)) ** 2 for name in ("step", "noise"))

    def observe(belief: Any, y: Any) -> Any:
        (level, variance), total = belief, belief[1] + noise
        updated = memory * (level + variance / total * (y - level)), memory**2 * variance * noise / total + step
        return updated, dist.Normal(level, total**0.5).log_prob(y)

    factor("y", jax.lax.scan(observe, (0.0, step / (1 - memory**2)), data["y"] - mean)[1].sum())


def sparse(data: Data) -> None:
    """The four weights that the data hold away from zero are centred."""
    scale = sample("shared_scale", dist.HalfCauchy(0.1)) * sample("own_scale", dist.HalfCauchy(1).expand([50]))
    large, small = sample("large_raw", dist.Normal(0, scale[:4])), scale[4:] * standard("small", 46)
    weights = deterministic("weights", jnp.concatenate([large, small]))
    sample("y", dist.Normal(data["design"] @ weights, sample("noise_scale", dist.HalfNormal(2))), obs=data["y"])


def growth(data: Data) -> None:
    mean, scale = sample("mean", dist.Normal(0, 20).expand([2])), sample("scale", dist.HalfNormal(3).expand([2]))
    lower = scale[:, None] * sample("lower", dist.LKJCholesky(2, 2.0))
    own = sample("own", dist.MultivariateNormal(mean, scale_tril=lower).expand([len(data["y"])]))
    fitted = own[:, :1] + own[:, 1:] * data["time"]
    sample("y", dist.Normal(fitted, sample("noise_scale", dist.HalfNormal(3))), obs=data["y"])


def layout(data: Data) -> None:
    fitted = sample("mean", dist.Normal(0, 10)) + sum(map(effects, "abc", data["index"]))
    sample("y", dist.Normal(fitted, sample("noise_scale", dist.HalfNormal(2))), obs=data["y"])


def drug(data: Data) -> None:
    usual = sample("usual_scale", dist.LogNormal(np.log([1.0, 0.05, 0.5]), 1))
    own = usual * jnp.exp(sample("spread_scale", dist.HalfNormal(0.5).expand([3])) * standard("own", 12, 3))
    level = drug_level(jnp, data, *own.T)
    sample("y", dist.LogNormal(jnp.log(level), sample("noise_scale", dist.HalfNormal(0.5))), obs=data["y"])


def basis_gp(data: Data) -> None:
    def process(name: str) -> Any:
        length, size = (sample(f"{name}_{x}scale", dist.FoldedDistribution(dist.StudentT(3))) for x in ("length_", ""))
        root = size * (2 * np.pi) ** 0.25 * length**0.5 * jnp.exp(-0.25 * (length * data["frequencies"]) ** 2)
        return sample(name, dist.Normal()) + data["basis"] @ (root * standard(name, len(root)))

    sample("y", dist.Normal(process("mean"), jnp.exp(process("noise"))), obs=data["y"])


def runge_kutta(rate: Callable[[Any], Any], first: Any, count: int, parts: int = 8) -> Any:
    """The states at the times 1 to `count`."""

    def step(x: Any, _: None) -> Any:
        slopes = [rate(x)]
        for share in (0.5, 0.5, 1):
            slopes.append(rate(x + share / parts * slopes[-1]))
        x += (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / (6 * parts)
        return x, x

    return jax.lax.scan(step, first, length=count * parts)[1][parts - 1 :: parts]


def michaelis_menten(data: Data) -> None:
    top, half, noise = (sample(f"{name}_scale", dist.HalfCauchy(1)) for name in ("top", "half", "noise"))
    log_level = runge_kutta(lambda x: -top / (half + jnp.exp(x)), np.log(10.0), len(data["times"]))
    sample("y", dist.LogNormal(log_level, noise), obs=data["y"])


def lotka_volterra(data: Data) -> None:
    rates = sample("rates_scale", dist.TruncatedNormal(np.array([1, 0.05] * 2), np.array([0.5, 0.05] * 2), low=0))
    first = jnp.log(sample("first_scale", dist.LogNormal(np.log([10.0, 10]), 1)))

    def rate(x: Any) -> Any:
        return jnp.stack([rates[0] - rates[1] * jnp.exp(x[1]), rates[3] * jnp.exp(x[0]) - rates[2]])

    path = jnp.vstack([first, runge_kutta(rate, first, len(data["times"]))])
    sample("y", dist.LogNormal(path, sample("noise_scale", dist.LogNormal(-np.ones(2), 1))), obs=data["y"])


def hidden_counts(data: Data) -> None:
    free, stay = 1 + 2 * standard("log", 2), sample("stay", dist.Beta(4, 1).expand([2]))
    log = deterministic("log", jnp.stack([free[0], free[0] + jnp.exp(free[1])]))
    moves = jnp.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])

    def observe(belief: Any, chances: Any) -> Any:
        return belief * chances @ moves / (belief @ chances), jnp.log(belief @ chances)

    chances = jnp.exp(dist.Poisson(jnp.exp(log)).log_prob(data["y"][:, None]))
    factor("y", jax.lax.scan(observe, jnp.full(2, 0.5), chances)[1].sum())


def measure(job: Record) -> Record:
    """The moments of each quantity, and the least ESS among those that vary."""
    name = job["model"]
    start = numpyro.infer.init_to_value(values=STARTS[name]) if name in STARTS else numpyro.infer.init_to_median
    nuts = numpyro.infer.NUTS(globals()[name], target_accept_prob=0.95, init_strategy=start)
    run = numpyro.infer.MCMC(nuts, num_warmup=WARM_UP, num_samples=DRAWS, num_chains=CHAINS, progress_bar=False)
    run.run(jax.random.PRNGKey(0), load(name, job["data"] and Path(job["data"])), extra_fields=["diverging"])
    columns = scored_columns({key: np.swapaxes(x, 0, 1) for key, x in run.get_samples(group_by_chain=True).items()})
    moments = {key: [x.mean((0, 1)).tolist(), x.std((0, 1)).tolist()] for key, x in columns.items()}
    least = min(ess(x[..., x.std((0, 1)) > 1e-9]).min() for x in columns.values())
    return {"moments": moments, "ess": least, "divergences": int(run.get_extra_fields()["diverging"].sum())}


if __name__ == "__main__":
    numpyro.set_host_device_count(CHAINS)
    numpyro.enable_x64()
    print(json.dumps(measure(json.loads(sys.argv[1]))))
