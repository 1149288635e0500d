"""A progress bar for long work."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(
    show: bool | None, label: str, unit: str, total: int | None = None
) -> Iterator[Callable[..., None]]:
    """Yield `advance(steps, status="")`.

    With `show=None`, the bar shows only in a terminal or a notebook, after two seconds.
    """
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (interactive if show is None else show):
        yield lambda steps, status="": None
        return
    from tqdm import tqdm

    delay = 0 if show else 2.0
    with tqdm(desc=label, unit=f" {unit}", total=total, delay=delay, leave=bool(show)) as bar:

        def advance(steps: int, status: str = "") -> None:
            bar.set_postfix_str(status, refresh=False)
            bar.update(steps)

        yield advance
