"""The command's entry point. It runs a subcommand, and turns a failure into a message and a status.

The status is 1 for bad input and 2 for bad arguments. The other two follow the shells' convention
of 128 plus the number of the signal.
"""

import gc
import importlib
import os
import sys
from collections.abc import Sequence

from .arguments import parse
from .memory import garbage_collector_paused

BAD_INPUT = 1
INTERRUPTED = 130  # SIGINT
BROKEN_PIPE = 141  # SIGPIPE


def program() -> int:
    """Run `main` in a process that ends with it, and return the exit status."""
    status = main()
    # Python would look for garbage as it shuts down. It passes over frozen objects.
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the process's. Return the exit status."""
    arguments = parse(argv)
    try:
        # These modules load JAX, so they are imported only once the arguments are known to be good.
        with garbage_collector_paused():
            from . import runtime

            runtime.start_jax()
            command = importlib.import_module(f".{arguments.command}", __package__)
        command.run(arguments)
    except BrokenPipeError:
        # Python flushes standard output as it exits, which would fail again on the closed pipe.
        null_device = os.open(os.devnull, os.O_WRONLY)
        os.dup2(null_device, sys.stdout.fileno())
        return BROKEN_PIPE
    except KeyboardInterrupt:
        return INTERRUPTED
    except (ValueError, OSError) as error:
        print(f"jaxvbs: error: {error}", file=sys.stderr)
        return BAD_INPUT
    return 0
