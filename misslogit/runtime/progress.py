"""Progress bars, in a terminal or a notebook."""

import importlib.util
import sys
import threading
from typing import TYPE_CHECKING

from misslogit.exceptions import OptionError

if TYPE_CHECKING:
    from tqdm import tqdm as Bar


def check_progress(progress: bool | str) -> bool | str:
    if not (isinstance(progress, bool) or progress == "auto"):
        raise OptionError(f"progress must be True, False or 'auto', not {progress!r}.")
    return progress


def progress_bar(progress: bool | str, total: int | None, label: str) -> "Bar":
    """A tqdm bar. ``"auto"`` shows it in a terminal or a notebook, once a second has passed."""
    automatic = check_progress(progress) == "auto"
    notebook = "ipykernel" in sys.modules
    if notebook and importlib.util.find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm
    watched = notebook or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if automatic else progress
    return tqdm(
        total=total,
        desc=label,
        disable=not shown,
        delay=float(automatic),
        leave=not automatic,
        smoothing=0,  # the estimate goes by the mean rate, since tasks end in bursts
    )


class Meter:
    """A bar that tasks move as they work, so that its estimate is good before any has ended."""

    def __init__(self, bar: "Bar", count: int) -> None:
        self._bar, self._left, self._lock = bar, [1.0] * count, threading.Lock()
        if not bar.disable:
            bar.bar_format = "{l_bar}{bar}| {elapsed} gone, {remaining} left"

    def __call__(self, position: int, share: float) -> None:
        with self._lock:
            share = min(share, self._left[position])
            self._left[position] -= share
            self._bar.update(min(share, len(self._left) - self._bar.n))
