"""Progress bars that appear only on long work."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Iterator

from tqdm import tqdm

DELAY = 3.0

_is_inside_a_bar = contextvars.ContextVar("is_inside_a_bar", default=False)


@contextlib.contextmanager
def progress_bar(
    total: int | None, unit: str, show: bool | None, initial: int = 0, layout: str | None = None
) -> Iterator[tqdm]:
    """A bar on standard error.

    With `show=None` it appears after a few seconds, on a terminal that shows no other bar.
    """
    is_shown = _is_wanted(show)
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
    """Shows the time that has passed, as a compiled loop cannot report how far it is.

    `show` is as in `progress_bar`. It yields whether the clock runs.
    """
    if not _is_wanted(show):
        yield False
        return
    done = threading.Event()
    with progress_bar(None, "", show, layout=f"{task}… {{elapsed}}") as bar:

        def tick() -> None:
            while not done.wait(0.5):
                bar.update()

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield True
        finally:
            done.set()
            ticker.join()


def _is_wanted(show: bool | None) -> bool:
    if show is not None:
        return show
    return sys.stderr is not None and sys.stderr.isatty() and not _is_inside_a_bar.get()
