"""Showing on a terminal how far long work has come."""

import threading
from typing import Any

from tqdm import tqdm

_QUIET_SECONDS = 1.0
_COUNTED = "{desc}: {percentage:3.0f}%|{bar:24}| {remaining} left"
_UNCOUNTED = "{desc}: {elapsed} so far"


class Progress(tqdm):
    """A line with the stage and its time left, once the work has gone on for a second.

    It starts no monitoring thread, and takes no lock between processes.
    """

    delay: float
    start_t: float
    monitor_interval = 0
    _lock = threading.RLock()

    def __init__(self, disable: bool | None = None) -> None:
        # Stages differ in pace, so tqdm must not learn to skip updates.
        options: dict[str, Any] = {"leave": False, "miniters": 0, "smoothing": 0}
        super().__init__(disable=disable, delay=_QUIET_SECONDS, **options)

    def begin(self, stage: str, total: int | None = None) -> None:
        """Start a stage of so many steps, or of an unknown number."""
        if self.disable:
            return
        # `reset` would draw at once, and start the quiet second again.
        now = self._time()
        self.delay = max(self.start_t + self.delay - now, 0)
        self.desc, self.total, self.bar_format = stage, total, _COUNTED if total else _UNCOUNTED
        self.n = self.last_print_n = 0
        self.start_t = self.last_print_t = now
