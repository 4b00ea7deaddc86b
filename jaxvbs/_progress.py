"""Progress bars that appear only on long work."""

from tqdm import tqdm

DELAY = 3.0


def progress_bar(total: int | None, unit: str, show: bool | None, initial: int = 0) -> tqdm:
    """A bar on standard error. With `show=None`, only once the work has taken a few seconds."""
    delay = DELAY if show is None else 0
    return tqdm(
        total=total, unit=unit, initial=initial, disable=show is False, delay=delay, leave=False
    )
