"""Real strategies: two logical devices in one process, and two workers on loopback."""

import contextlib
import json
import os
import pathlib
import socket
import subprocess
import sys

import numpy as np
import pytest
from support.kernels import assert_moments
from support.problems import schools_log_scale
from support.replica_run import FACTOR

pytestmark = pytest.mark.slow


def run_workers(folder, environments, *arguments):
    """Each process checks the moments itself."""
    command = [sys.executable, "-m", "support.replica_run", str(folder), *arguments]
    tests = pathlib.Path(__file__).parents[1]
    workers = [subprocess.Popen(command, cwd=tests, env=os.environ | extra) for extra in environments]
    try:
        assert [worker.wait(600) for worker in workers] == [0] * len(workers)
    finally:
        for worker in workers:
            worker.kill()
    return [np.load(folder / f"worker-{index}.npz") for index in range(len(workers))]


def assert_chains_differ_and_share_their_learning(output):
    assert output["draws"].shape == (300, 8, 3) and len(np.unique(output["draws"][-1, :, 0])) == 8
    first, second = output["learning"]
    np.testing.assert_array_equal(first, second)
    assert np.linalg.cond(np.linalg.solve(FACTOR, output["factor"])) < 1.5


def test_mirrored_strategy(tmp_path):
    (output,) = run_workers(tmp_path, [{}])
    assert_chains_differ_and_share_their_learning(output)


def test_two_replicas_share_the_sites_and_the_map_of_a_hierarchy_and_resume_exactly(tmp_path):
    (output,) = run_workers(tmp_path, [{}], "hierarchy")
    assert output["is_sited"]
    assert_moments(np.log(output["scale"]), *schools_log_scale())


def test_multi_worker_mirrored_strategy(tmp_path):
    with contextlib.ExitStack() as stack:
        listeners = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(2)]
        cluster = {"worker": [f"127.0.0.1:{listener.getsockname()[1]}" for listener in listeners]}
    tasks = [json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}}) for index in range(2)]
    first, second = run_workers(tmp_path, [{"TF_CONFIG": task} for task in tasks])
    assert_chains_differ_and_share_their_learning(first)
    np.testing.assert_array_equal(first["draws"], second["draws"])
