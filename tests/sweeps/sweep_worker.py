"""Runs a sweep in a process of its own: RESULT FOLDER DEVICES [kill | RANK PORT]."""

import functools
import os
import signal
import sys

import jax
import numpy as np

import jaxsumrate as jsr
from jaxsumrate.sweeps.checkpoints import Checkpoints

DROPS, CHUNK = 50, 12


def drop(key, solved=True):
    problem = jsr.networks.cellless(key, jsr.networks.CelllessConfig(users=2, samples=None))
    value = jsr.solve(problem).sum_rate if solved else jsr.sum_rate(problem, problem.p_max)
    bits = jax.random.bits(key, (2,))
    return {"sum_rate": value, "high": value > 2, "bits": bits, "empty": bits[:0]}


def join(rank, port):
    from jax._src import xla_bridge

    # JAX has no setting for the address of its collectives, which must stay on loopback.
    make = xla_bridge._jax.make_gloo_tcp_collectives
    xla_bridge._jax.make_gloo_tcp_collectives = functools.partial(make, hostname="127.0.0.1")
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        2,
        int(rank),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )


def die_after_two_chunks():
    save = Checkpoints.save

    def save_or_die(self, index, arrays):
        return save(self, index, arrays) if index < 2 else os.kill(os.getpid(), signal.SIGKILL)

    Checkpoints.save = save_or_die


if __name__ == "__main__":
    result, folder, devices, *mode = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", int(devices))
    if mode == ["kill"]:
        die_after_two_chunks()
    elif mode:
        join(*mode)
    # Only process 0 has the compilation cache, so several processes get a drop that compiles fast.
    alone = jax.process_count() == 1
    # A mesh of the caller's own must not get in the way.
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("own",))):
        results = jsr.sweep(
            functools.partial(drop, solved=alone), DROPS, chunk_size=CHUNK, out=folder
        )
    np.savez(result, devices=jax.device_count(), **results)
