"""Fit a small model of Google's Meridian, on simulated sales, with its own NUTS or through the drop-in.

Meridian is no dependency: docs/installing.md says how to install this package beside it.
"""

import argparse
import os
import time

import arviz as az
import numpy as np
import pandas as pd
import tensorflow as tf

from entropy_hmc.drop_in import windowed_adaptive_nuts

NUM_GEOS, NUM_WEEKS = 5, 52
CHANNELS = ["search", "social", "video"]
EFFECTS = np.array([1.0, 0.5, 1.5])
CARRY_OVER = np.array([0.2, 0.4, 0.6])


def simulate() -> pd.DataFrame:
    """Weekly revenue that follows a price and three channels, whose effects linger, saturate and vary by region."""
    random = np.random.default_rng(0)
    weeks = pd.date_range("2024-01-01", periods=NUM_WEEKS, freq="7D").strftime("%Y-%m-%d")
    lags = np.subtract.outer(np.arange(NUM_WEEKS), np.arange(NUM_WEEKS))[..., None]
    weights = np.where(lags >= 0, (1 - CARRY_OVER) * CARRY_OVER ** np.abs(lags), 0)
    regions = []
    for geo in range(NUM_GEOS):
        population = random.uniform(1e5, 1e6)
        exposure = random.gamma(1.0, 1.0, (NUM_WEEKS, len(CHANNELS)))
        stock = np.einsum("tsc,sc->tc", weights, exposure)
        price = random.normal(size=NUM_WEEKS)
        lift = stock / (1 + stock) @ (EFFECTS * random.lognormal(0, 0.2, len(CHANNELS)))
        revenue = random.normal(8, 0.5) + lift - 0.3 * price + random.normal(0, 0.3, NUM_WEEKS)
        region = {"geo": f"geo{geo}", "time": weeks, "population": population, "price": price}
        region["kpi"] = population * revenue
        for channel, column in zip(CHANNELS, population * exposure.T, strict=True):
            region |= {channel: column, f"{channel}_spend": 0.25 * column}
        regions.append(pd.DataFrame(region))
    return pd.concat(regions, ignore_index=True)


def fit(sampler: str, num_chains: int, num_draws: int, seed: int) -> tuple[az.InferenceData, float]:
    """The fit, and the processor's seconds in `sample_posterior`, compiling included."""
    os.environ["MERIDIAN_BACKEND"] = "tensorflow"  # read when Meridian is imported
    from meridian import backend
    from meridian.data.data_frame_input_data_builder import DataFrameInputDataBuilder
    from meridian.model import model, spec

    if sampler == "drop-in":
        backend.xla_windowed_adaptive_nuts = tf.function(windowed_adaptive_nuts, autograph=False, jit_compile=True)
    frame = simulate()
    builder = DataFrameInputDataBuilder(kpi_type="revenue").with_kpi(frame).with_population(frame)
    builder = builder.with_controls(frame, ["price"])
    builder = builder.with_media(frame, CHANNELS, [f"{channel}_spend" for channel in CHANNELS], CHANNELS)
    mix = model.Meridian(builder.build(), spec.ModelSpec(knots=4, max_lag=4))
    start = time.process_time()
    mix.sample_posterior(n_chains=num_chains, n_adapt=500, n_burnin=0, n_keep=num_draws, seed=seed)
    return mix.inference_data, time.process_time() - start


def report(data: az.InferenceData, seconds: float) -> None:
    names = [name for name in data.posterior if float(data.posterior[name].std(["chain", "draw"]).min()) > 0]
    table = az.summary(data, var_names=names, round_to="none")
    # Chains move in lockstep, but each is charged only for its own steps, which favours NUTS.
    gradients = int(data.sample_stats["n_steps"].sum())
    print(table.filter(regex="^(roi_m|sigma)", axis=0)[["mean", "sd", "mcse_mean"]].round(4))
    print(f"processor seconds: {seconds:.0f}")
    print(f"gradients after warm-up: {gradients}")
    print(f"divergences: {int(data.sample_stats['diverging'].sum())}")
    print(f"largest R-hat: {table['r_hat'].max():.3f}")
    print(f"least bulk ESS: {table['ess_bulk'].min():.0f}, least tail ESS: {table['ess_tail'].min():.0f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sampler", choices=["nuts", "drop-in"])
    parser.add_argument("--chains", type=int, default=4)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", help="a netCDF file for the fit")
    options = parser.parse_args()
    data, seconds = fit(options.sampler, options.chains, options.draws, options.seed)
    if options.save:
        data.to_netcdf(options.save)
    report(data, seconds)


if __name__ == "__main__":
    main()
