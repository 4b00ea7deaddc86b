"""Train both networks, each on a core of its own, and write their weights into the package."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from jaxvbs._models.learned import weights

from .courses import COURSES, train_and_save

MALLOC_SETTINGS = {
    "MALLOC_MMAP_THRESHOLD_": "2000000000",
    "MALLOC_TRIM_THRESHOLD_": "4000000000",
    "MALLOC_ARENA_MAX": "1",
}
"""Without these, glibc maps and unmaps the gradient's buffers at every step.

They are read when a process starts, so they act on the workers, which are spawned afresh.
"""


def main() -> None:
    options = _parse_options()
    options.checkpoints.mkdir(parents=True, exist_ok=True)
    options.output.mkdir(parents=True, exist_ok=True)
    names = [options.only] if options.only else list(COURSES)

    os.environ.update(MALLOC_SETTINGS)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(max_workers=len(COURSES), mp_context=context) as pool:
        jobs = [
            pool.submit(train_and_save, name, options.seed, options.checkpoints, options.output)
            for name in names
        ]
        for job in jobs:
            job.result()  # This raises the worker's exception, if there was one.


def _parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m training", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=COURSES, help="train one of the two")
    parser.add_argument(
        "--checkpoints",
        type=Path,
        default=Path("output/training"),
        help="a run goes on from what is in this folder, so empty it to start again",
    )
    parser.add_argument("--output", type=Path, default=weights.FOLDER)
    return parser.parse_args()


if __name__ == "__main__":
    main()
