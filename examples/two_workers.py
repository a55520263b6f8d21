"""Runs one fit on two workers that pool what they learn.

    python examples/two_workers.py

With no TF_CONFIG this starts both workers on this machine. On a cluster, run it on each machine with TF_CONFIG set.
"""

import contextlib
import json
import os
import socket
import subprocess
import sys


def work() -> None:
    import numpy as np
    import tensorflow as tf

    # The strategy must exist before TensorFlow runs any operation.
    strategy = tf.distribute.MultiWorkerMirroredStrategy()

    from tensorflow_probability import distributions as tfd

    import entropy_hmc as eh

    rng = np.random.default_rng(0)  # Every worker needs the same model and data.
    x = rng.uniform(0, 10, 100)
    y = 1 + 2 * x + rng.standard_normal(100)

    @tfd.JointDistributionCoroutine
    def model():
        weights = yield tfd.Normal(np.zeros(2), 10, name="weights")
        noise = yield tfd.HalfNormal(np.float64(5), name="noise")
        yield tfd.Normal(weights[0] + weights[1] * x, noise, name="y")

    fit = eh.sample(model, observed={"y": y}, num_chains=16, seed=0, strategy=strategy)
    if strategy.cluster_resolver.task_id == 0:  # Each worker has the whole fit.
        print(fit)


def launch() -> int:
    with contextlib.ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
        cluster = {"worker": [f"127.0.0.1:{listener.getsockname()[1]}" for listener in listeners]}
    workers = []
    for index in range(2):
        config = json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}})
        workers.append(subprocess.Popen([sys.executable, __file__], env={**os.environ, "TF_CONFIG": config}))
    return max(abs(worker.wait()) for worker in workers)


if __name__ == "__main__":
    sys.exit(work() if "TF_CONFIG" in os.environ else launch())
