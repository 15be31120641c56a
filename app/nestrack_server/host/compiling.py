"""Loading the usual kernels at the start, with progress if they turn out to need compiling."""

import logging
import sys
from time import perf_counter

from nestrack.kernels import is_cached, set_threads
from nestrack.kernels.warming import warm_usual_first

logger = logging.getLogger("nestrack")

_QUIET_SECONDS = 1.5
_LOGGED_STEP = 20  # Percent between two lines, where a line can't be redrawn.


def load_kernels(threads: int) -> None:
    progress = _Progress()
    set_threads(threads)
    warm_usual_first(progress.show)
    progress.end()
    logger.info("Kernels loaded in %.1f s", perf_counter() - progress.start)


class _Progress:
    def __init__(self) -> None:
        self.start = perf_counter()
        self._terminal = sys.stderr.isatty()
        self._shown: int | None = None

    def show(self, done: int, total: int, name: str) -> None:
        percent = 100 * done // max(total, 1)
        if self._shown is None:
            if perf_counter() - self.start < _QUIET_SECONDS or done == total:
                return
            print(f"Preparing the filters for this machine. {_outlook()}", file=sys.stderr)
        elif not self._terminal and percent // _LOGGED_STEP == self._shown // _LOGGED_STEP:
            return
        self._shown = percent
        line = f"  [{'#' * (percent // 5):20}] {percent}%"
        sys.stderr.write(f"\r{line}" if self._terminal else f"{line}\n")
        sys.stderr.flush()

    def end(self) -> None:
        if self._shown is not None and self._terminal:
            print(file=sys.stderr)


def _outlook() -> str:
    if is_cached():
        return "They are cached for later starts."
    return "Every start will take this long, until NESTRACK_CACHE names a writable folder."
