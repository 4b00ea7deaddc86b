"""Running the command, and turning failures into messages."""

import importlib
import os
import sys
from collections.abc import Sequence

from .arguments import parse


def main(argv: Sequence[str] | None = None) -> int:
    arguments = parse(argv)
    try:
        # Only now, as these load JAX.
        importlib.import_module(f".{arguments.command}", __package__).run(arguments)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or exit fails again
        return 141
    except KeyboardInterrupt:
        return 130
    except (ValueError, OSError) as error:
        print(f"jaxvbs: error: {error}", file=sys.stderr)
        return 1
    return 0
