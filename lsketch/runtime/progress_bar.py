"""The progress bar that the library and the command share."""

from tqdm import tqdm

from lsketch.runtime.signals import signals_held

_DELAY_SECONDS = 0.5


def progress_bar(stage: str, total: int | None, show: bool) -> tqdm:
    """A bar on standard error, drawn only with `show`, on a terminal, and after half a second."""
    disable = None if show else True
    with signals_held():  # the first bar starts tqdm's monitor thread
        return tqdm(desc=stage, total=total, disable=disable, delay=_DELAY_SECONDS, leave=False)
