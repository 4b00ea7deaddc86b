"""`jaxvbs reproduce`: run the paper's two Monte Carlo studies, print its tables, draw its figures.

A third table repeats the study of time-varying noise with `Drifting`, which the paper does not
have. Several hosts may share the runs, and the first of them draws. docs/studies.md has the tables.
"""

import argparse
from pathlib import Path

import jax

from .._runtime.progress import running_clock
from .._studies import paper
from .._studies.setup import run_key
from .._studies.simulate import simulate
from .figures import draw_convergence, draw_noise_over_time

MOST_EXTRA_RUNS = 1000
"""The most runs for what the paper's tables do not need: the third table, and the figure's bands.

More would narrow their sampling error, and make the command slower.
"""


def run(arguments: argparse.Namespace) -> None:
    if arguments.coordinator:
        _join_hosts(arguments.coordinator, arguments.hosts, arguments.host_index)
    is_first_host = jax.process_index() == 0
    folder: Path = arguments.output
    if is_first_host:
        folder.mkdir(parents=True, exist_ok=True)

    varying = paper.varying_noise()
    beyond = paper.beyond_the_paper()
    fixed = paper.fixed_noise()
    extra_runs = min(arguments.runs, MOST_EXTRA_RUNS)
    _run_and_print("varying", varying, arguments.runs, arguments)
    _run_and_print("beyond", beyond, extra_runs, arguments)
    _run_and_print("fixed", fixed, arguments.runs, arguments)
    if arguments.coordinator:
        jax.distributed.shutdown()  # or the other hosts would time out while the first one draws
    if not is_first_host:
        return

    noise_path = folder / "noise-over-time.png"
    convergence_path = folder / "convergence.png"
    with running_clock("drawing"):
        _, first_run_y = simulate(varying.truth, varying.steps, run_key(arguments.seed, 0))
        draw_noise_over_time(varying, beyond, first_run_y, noise_path)
        draw_convergence(fixed, extra_runs, arguments.seed, convergence_path)
    print("Wrote", noise_path, convergence_path)


def _join_hosts(coordinator: str, host_count: int, host_index: int) -> None:
    """Connect to the other hosts, with no open port but the coordinator's.

    By default JAX would listen on every interface, and probe for a cloud's cluster.
    """
    # Gloo would listen on a port of its own, and a study needs no collectives.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.distributed.initialize(
        coordinator,
        host_count,
        host_index,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
    )


def _run_and_print(
    name: str, scenario: paper.Scenario, runs: int, arguments: argparse.Namespace
) -> None:
    """Run a study and print its table. `name` is that of its folder inside `--store`."""
    store = arguments.store / name if arguments.store else None
    study = scenario.run(runs, seed=arguments.seed, store=store, parallel=arguments.parallel)
    print(scenario.table(study), end="\n\n", flush=True)
