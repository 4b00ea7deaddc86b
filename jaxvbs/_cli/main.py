"""Running the command, and turning failures into messages."""

import gc
import importlib
import os
import sys
from collections.abc import Sequence

from .arguments import parse
from .memory import uncollected


def program() -> int:
    """`main`, in a process that ends with it, and so need not look for garbage as it does."""
    status = main()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    try:
        # Only now, as these load JAX.
        with uncollected():
            importlib.import_module(".runtime", __package__).start_jax()
            command = importlib.import_module(f".{arguments.command}", __package__)
        command.run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exit fails again
        return 141
    except KeyboardInterrupt:
        return 130
    except (ValueError, OSError) as error:
        print(f"jaxvbs: error: {error}", file=sys.stderr)
        return 1
    return 0
