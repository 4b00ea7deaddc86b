"""Progress bars that appear only on long work."""

from tqdm import tqdm

DELAY = 3.0


def progress_bar(total: int | None, unit: str, show: bool | None, initial: int = 0) -> tqdm:
    """A bar on standard error. With `show=None`, only on a terminal, after a few seconds."""
    delay = DELAY if show is None else 0
    hidden = None if show is None else not show  # given None, tqdm asks if it is on a terminal
    return tqdm(total=total, unit=unit, initial=initial, disable=hidden, delay=delay, leave=False)
