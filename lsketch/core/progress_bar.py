"""The one kind of progress bar."""

from tqdm import tqdm

_DELAY_SECONDS = 0.5


def progress_bar(stage: str, total: int | None, show: bool) -> tqdm:
    """A bar on standard error, drawn only on a terminal and only once the work proves long."""
    return tqdm(
        desc=stage, total=total, disable=None if show else True, delay=_DELAY_SECONDS, leave=False
    )
