"""`jaxvbs reproduce`."""

import argparse

import jax

from .._runtime.progress import running_clock
from .._studies import paper
from .._studies.setup import run_key
from .._studies.simulate import simulate
from .figures import draw_convergence, draw_noise_over_time

EXTRA_RUNS = 1000
"""The most runs for what the paper's tables do not need: the other rows, and the bands."""


def run(arguments: argparse.Namespace) -> None:
    if arguments.coordinator:
        # Gloo would listen on a port of its own, and a study needs no collectives.
        jax.config.update("jax_cpu_collectives_implementation", None)
        jax.distributed.initialize(
            arguments.coordinator,
            arguments.hosts,
            arguments.host_index,
            cluster_detection_method="deactivate",
            coordinator_bind_address=arguments.coordinator,
        )
    first_host = jax.process_index() == 0
    if first_host:
        arguments.output.mkdir(parents=True, exist_ok=True)
    varying, beyond, fixed = paper.varying_noise(), paper.beyond_the_paper(), paper.fixed_noise()
    few = min(arguments.runs, EXTRA_RUNS)
    for name, scenario, runs in [
        ("varying", varying, arguments.runs),
        ("beyond", beyond, few),
        ("fixed", fixed, arguments.runs),
    ]:
        store = arguments.store and arguments.store / name
        study = scenario.run(runs, seed=arguments.seed, store=store, parallel=arguments.parallel)
        print(scenario.table(study), end="\n\n", flush=True)
    if arguments.coordinator:
        jax.distributed.shutdown()  # or the others would time out while one host draws
    if not first_host:
        return

    paths = [arguments.output / name for name in ("noise-over-time.png", "convergence.png")]
    with running_clock("drawing"):
        _, y = simulate(varying.truth, varying.steps, run_key(arguments.seed, 0))
        draw_noise_over_time(varying, beyond, y, paths[0])
        draw_convergence(fixed, few, arguments.seed, paths[1])
    print("Wrote", *paths)
