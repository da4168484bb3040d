"""What a solve tells its user: progress and warnings."""

from __future__ import annotations

import os
import sys
import warnings
from pathlib import Path

from tqdm import tqdm

_PACKAGE = str(Path(__file__).parent.parent) + os.sep


def on_screen() -> bool:
    """Whether someone is likely to be watching: in a terminal or in a notebook."""
    if sys.stderr is None:
        return False
    return sys.stderr.isatty() or "ipykernel" in sys.modules or "marimo" in sys.modules


class Progress:
    """A bar that may be hidden. With `show=None` it appears after two seconds, and only on a screen."""

    def __init__(self, description: str, show: bool | None, unit: str, total: int | None) -> None:
        self._bar = None
        self._done = 0.0
        if on_screen() if show is None else show:
            delay = 0 if show else 2
            self._bar = tqdm(
                desc=description,
                total=total,
                unit=f" {unit}",
                delay=delay,
                leave=False,
                smoothing=0,
                miniters=1,
            )

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    @property
    def shown(self) -> bool:
        return self._bar is not None

    def expect(self, count: int) -> None:
        """Announce `count` more steps. Call it for all of the work first, so that the time left is right."""
        if self._bar is not None:
            self._bar.total = (self._bar.total or 0) + count
            if not self._bar.delay:
                self._bar.refresh()

    def update(self, count: float = 1) -> None:
        if self._bar is None:
            return
        self._done += count
        whole = round(self._done)
        self._bar.update(
            min(whole, self._bar.total or whole) - self._bar.n
        )  # past its total a bar would vanish


def progress_bar(
    description: str, show: bool | None, unit: str = "steps", total: int | None = None
) -> Progress:
    return Progress(description, show, unit, total)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's own line, however deep inside the package the cause was found."""
    level = 1
    while sys._getframe(level).f_code.co_filename.startswith(_PACKAGE):
        level += 1
    warnings.warn(message, category, stacklevel=level + 1)


def warn_unconverged(message: str) -> None:
    from sklearn.exceptions import ConvergenceWarning  # a slow import, seldom needed

    warn(message, ConvergenceWarning)
