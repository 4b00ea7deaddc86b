"""Train both networks, each on a core of its own, and write their weights into the package."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from jaxvbs._models.learned import weights

from .courses import COURSES, run

# Otherwise glibc maps and unmaps the gradient's buffers at every step.
ALLOCATOR = {
    "MALLOC_MMAP_THRESHOLD_": "2000000000",
    "MALLOC_TRIM_THRESHOLD_": "4000000000",
    "MALLOC_ARENA_MAX": "1",
}


def main() -> None:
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
    options = parser.parse_args()
    folders = options.checkpoints, options.output
    for folder in folders:
        folder.mkdir(parents=True, exist_ok=True)
    os.environ.update(ALLOCATOR)
    with ProcessPoolExecutor(len(COURSES), multiprocessing.get_context("spawn")) as pool:
        names = [options.only] if options.only else COURSES
        for job in [pool.submit(run, name, options.seed, *folders) for name in names]:
            job.result()


if __name__ == "__main__":
    main()
