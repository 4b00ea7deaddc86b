"""`jaxvbs reproduce`."""

import argparse

import jax

from .._studies import paper
from .._studies.runner import run_key
from .._studies.simulate import simulate
from .figures import draw_convergence, draw_noise_over_time
from .runtime import start_jax, working

FIGURE_RUNS = 500
"""Enough for the 5% and 95% bands."""


def run(arguments: argparse.Namespace) -> None:
    start_jax()
    if arguments.coordinator:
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
    scenarios = {"varying": paper.varying_noise(), "fixed": paper.fixed_noise()}
    for name, scenario in scenarios.items():
        store = arguments.store and arguments.store / name
        study = scenario.run(arguments.runs, seed=arguments.seed, store=store)
        print(scenario.table(study), end="\n\n", flush=True)
    if arguments.coordinator:
        jax.distributed.shutdown()  # or the others would time out while one host draws
    if not first_host:
        return

    varying, fixed = scenarios.values()
    paths = [arguments.output / name for name in ("noise-over-time.png", "convergence.png")]
    with working("drawing"):
        _, y = simulate(varying.truth, varying.steps, run_key(arguments.seed, 0))
        draw_noise_over_time(varying, y, paths[0])
        draw_convergence(fixed, min(arguments.runs, FIGURE_RUNS), arguments.seed, paths[1])
    print("Wrote", *paths)
