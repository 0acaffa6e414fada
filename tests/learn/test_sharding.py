import functools
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import lsketch
from tests.reference import mean_excess, similar_matrices

MATRICES = similar_matrices(0, 80)
PROGRAM = """
import json, sys
import jax

process, processes, port = map(int, sys.argv[1:])
if processes > 1:
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, processes, process,
        coordinator_bind_address=address, cluster_detection_method="deactivate",
    )
from tests.learn.test_sharding import MATRICES, errors

own = MATRICES[:50] if processes == 1 else (MATRICES[:27], MATRICES[27:50])[process]
print(json.dumps([jax.device_count(), errors(own, jax.sharding.Mesh(jax.devices(), "data"))]))
"""


def errors(matrices, mesh=None):
    """For each method, the held-out error, averaged over seeds since the batches differ."""

    def error(method, seed):
        options = {"rank": 4, "size": 6, "method": method, "mesh": mesh, "steps": 200, "sweeps": 20}
        sketch = lsketch.learn_low_rank(jax.random.key(seed), matrices, **options)
        return mean_excess(sketch, MATRICES[50:], 4)

    seeds = {"search": range(20), "values": range(3)}  # the search ends in far more varied places
    return [np.mean([error(method, seed) for seed in seeds[method]]) for method in seeds]


@functools.cache
def errors_on_one_device():
    return errors(MATRICES[:50])


@pytest.mark.slow
@pytest.mark.parametrize(("processes", "devices"), [(1, 4), (2, 1)])
def test_several_devices_reach_the_error_of_one(processes, devices):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
    options = {"cwd": Path(__file__).parents[2], "env": environment, "stdout": subprocess.PIPE}
    runs = [
        subprocess.Popen(
            [sys.executable, "-c", PROGRAM, *map(str, (i, processes, port))], **options
        )
        for i in range(processes)
    ]
    try:
        results = [json.loads(run.communicate(timeout=400)[0].splitlines()[-1]) for run in runs]
    finally:
        for run in runs:
            run.kill()
            run.communicate()
    found = results[0][1]
    assert results == processes * [[processes * devices, found]]
    assert (np.array(found) <= 1.1 * np.array(errors_on_one_device())).all()


def test_bad_input(key):
    with pytest.raises(TypeError, match="must be a jax"):
        lsketch.learn_low_rank(key, MATRICES, rank=2, size=4, mesh=jax.devices())
    mesh = jax.sharding.Mesh(jax.devices(), "data")
    with pytest.raises(ValueError, match="method for a mesh"):
        lsketch.learn_low_rank(key, MATRICES, rank=2, size=4, method="greedy", mesh=mesh)
