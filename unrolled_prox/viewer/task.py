"""A restoration on a thread of its own, which the window watches and can cancel."""

import logging
import threading
import warnings
from collections.abc import Callable
from typing import Any

logger = logging.getLogger("unrolled_prox")


class _Cancelled(Exception):
    """Raised inside the solver's loop."""


class Task(threading.Thread):
    """Runs `work(callback)`, where the callback is for `restore`.

    Attributes:
        lines: What the package logged or warned of: its diagnosis, and the check of the result.
        progress: How far it is, in words.
        result: What `work` returned; None until then, and after a failure or a cancellation.
        error: Why it failed, if it did.
    """

    def __init__(self, work: Callable[[Callable[..., None]], Any]) -> None:
        super().__init__(name="unrolled-prox")
        self.lines: list[str] = []
        self.progress = "looking at the data"
        self.result: Any = None
        self.error: Exception | None = None
        self.is_cancelled = False
        self._work, self._parts = work, 0

    def run(self) -> None:
        handler, level = _Lines(self), logger.level
        logger.addHandler(handler)
        logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
        try:
            with warnings.catch_warnings(action="always", category=UserWarning):
                self._show_elsewhere, warnings.showwarning = warnings.showwarning, self._show
                self.result = self._work(self._step)
        except _Cancelled:
            pass
        except Exception as error:
            self.error = error
        finally:
            logger.removeHandler(handler)
            logger.setLevel(level)

    def _step(self, iteration: int, _: Any) -> None:
        # Python waits for this thread at exit, by which time the main one counts as ended.
        if self.is_cancelled or not threading.main_thread().is_alive():
            raise _Cancelled
        self._parts += iteration == 1
        self.progress = f"part {self._parts}, iteration {iteration}"

    def _show(self, message: Any, *place: Any, **more: Any) -> None:
        if threading.current_thread() is not self:
            self._show_elsewhere(message, *place, **more)
        elif (line := f"warning: {message}") not in self.lines:
            self.lines.append(line)


class _Lines(logging.Handler):
    def __init__(self, task: Task) -> None:
        super().__init__(logging.INFO)
        self.task = task

    def emit(self, record: logging.LogRecord) -> None:
        if record.thread == self.task.ident:
            prefix = "warning: " * (record.levelno >= logging.WARNING)
            self.task.lines.append(prefix + record.getMessage())
