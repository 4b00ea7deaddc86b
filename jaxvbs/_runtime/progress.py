"""Progress bars and a running clock, which by default appear only on long work in a terminal."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

DELAY = 3.0
"""The seconds before a bar appears unasked, so that short work prints nothing."""

TICK = 0.5
"""The seconds between updates of the running clock, which shows whole seconds."""

_is_inside_a_bar = contextvars.ContextVar("is_inside_a_bar", default=False)


@contextlib.contextmanager
def progress_bar(
    total: int | None, unit: str, show: bool | None, initial: int = 0, layout: str | None = None
) -> Iterator[tqdm]:
    """Yield a bar on standard error. `layout` is tqdm's `bar_format`.

    With `show=None` it appears after `DELAY`, and only on a terminal that shows no other bar.
    """
    is_shown = _should_show(show)
    delay = DELAY if show is None else 0
    token = _is_inside_a_bar.set(is_shown or _is_inside_a_bar.get())
    try:
        with tqdm(
            total=total,
            unit=unit,
            initial=initial,
            disable=not is_shown,
            delay=delay,
            leave=False,
            bar_format=layout,
        ) as bar:
            yield bar
    finally:
        _is_inside_a_bar.reset(token)


@contextlib.contextmanager
def running_clock(task: str, show: bool | None = None) -> Iterator[bool]:
    """Show the time that has passed, as a compiled loop cannot report how far it has come.

    `show` is as in `progress_bar`. The context yields whether the clock runs.
    """
    if not _should_show(show):
        yield False
        return
    done = threading.Event()
    with progress_bar(None, "", show, layout=f"{task}… {{elapsed}}") as bar:

        def tick() -> None:
            while not done.wait(TICK):
                bar.update()

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield True
        finally:
            done.set()
            ticker.join()


def _should_show(show: bool | None) -> bool:
    if show is not None:
        return show
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    return is_terminal and not _is_inside_a_bar.get()
