"""The work of a generation on an A100, by the account of XLA's GPU compiler. No GPU is needed.

    pip install -e . evosax jax==0.10.2 jax-cuda12-plugin==0.10.2 nvidia-cuda-nvcc-cu12
    python benchmarks/gpu_counts.py [--workloads ...]

Nothing runs, so these are counts and not timings. They are means over one pass of the main loop,
which for jaxde is a block of generations with their reviews. The test that ends such a pass waits
for the device once, and is not counted. A loop whose length depends on the data counts as one wait
and one pass, although each pass waits.
"""

import argparse
import os
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import jax.numpy as jnp
from harness.hlo import Program
from harness.libraries import evosax_trial
from harness.markdown import print_header, print_row
from harness.workload import HIGH, LOW, Workload, rosenbrock
from jax.experimental import topologies

import jaxde
from jaxde._run import accelerators, runners

# From NVIDIA's data sheet. XLA puts branches into CUDA graphs only if it knows the versions.
A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  driver_version: "12.9.0"
  runtime_version: "12.9.0"
  cuda_compute_capability { major: 8 }
  clock_rate_ghz: 1.41
  core_count: 108
  fpus_per_core: 64
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  l2_cache_size: 41943040
  device_memory_size: 85100068864
  memory_bandwidth: 2039040000000
}
"""


def constrained(x):
    return jaxde.Outcome(rosenbrock(x), inequality=jnp.sum(x**2) - 4, equality=x.sum() - 1)


def bowls(count, x):
    return jnp.stack([jnp.sum((x - center) ** 2) for center in range(count)])


def search(fun=rosenbrock, dimension=10, entry=jaxde.minimize, **options):
    space = jaxde.Real(LOW, HIGH, shape=dimension)
    return lambda key: entry(fun, space, key=key, max_evaluations=100_000, **options)


def evosax(key):
    trial = evosax_trial(Workload(trials=1000, members=50, dimension=10, generations=1000))
    return jax.vmap(trial)(jax.random.split(key, 1000))


WORKLOADS = {
    "evosax": evosax,
    "DE": search(algorithm=jaxde.DE(population_size=50, F=0.8), trials=1000),
    "SHADE": search(algorithm=jaxde.SHADE(population_size=100), trials=1000),
    "Auto": search(trials=1000),
    "Auto-one-trial": search(),
    "Auto-constrained": search(constrained, trials=1000),
    "Auto-batch-1024": search(algorithm=jaxde.Auto(batch_size=1024)),
    "pareto-2": search(partial(bowls, 2), entry=jaxde.pareto),
    "pareto-3": search(partial(bowls, 3), entry=jaxde.pareto),
    "pareto-10": search(partial(bowls, 10), entry=jaxde.pareto),
    "optima": search(entry=jaxde.optima, count=10),
}


def compiled_for(device, run) -> tuple[Program, int]:
    """With the generations in one pass of its main loop."""
    like = jax.random.key(0)
    key = jax.ShapeDtypeStruct((), like.dtype, sharding=jax.sharding.SingleDeviceSharding(device))
    options, block = {"xla_gpu_autotune_level": 0}, 1
    with mock.patch("jax.default_backend", return_value="gpu"):
        with mock.patch.object(runners, "programs_for", wraps=runners.programs_for) as driver:
            lowered = jax.jit(run).lower(key)
        if driver.called:  # the options that the run has when no `jit` is around it
            plan = driver.call_args.args[0]
            options, block = accelerators.compiler_options(plan), plan.block
    with tempfile.TemporaryDirectory() as dump:
        options |= {"xla_dump_to": dump, "xla_dump_hlo_as_text": True}
        return Program(lowered.compile(options).as_text(), Path(dump)), block


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=WORKLOADS, default=list(WORKLOADS))
    names = parser.parse_args().workloads
    a100 = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    print_header("Workload", "Kernels", "Waits for the host", "MB moved", "Block")
    for name in names:
        program, generations = compiled_for(a100.devices[0], WORKLOADS[name])
        work = program.work(*program.main_loop().callees("body"))
        kernels, waits, moved = (work[what] / generations for what in ("kernels", "waits", "bytes"))
        print_row(name, f"{kernels:.1f}", f"{waits:g}", f"{moved / 1e6:.3g}", generations)


if __name__ == "__main__":
    main()
