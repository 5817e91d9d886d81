"""Progress and log messages on standard error: bars on a terminal, plain lines in a log."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from fusion_app.notices import logger
from fusion_app.stats.progress import Progress, no_progress

SECONDS_BETWEEN_LINES = 15.0


class _CurrentStderr(logging.Handler):
    """Looks up sys.stderr for each line, since live bars replace it to print above themselves."""

    def __init__(self, *, timestamps: bool) -> None:
        super().__init__()
        self._timestamps = timestamps

    def emit(self, record: logging.LogRecord) -> None:
        clock = time.strftime("%H:%M:%S ") if self._timestamps else ""
        level = "warning: " if record.levelno == logging.WARNING else ""
        print(f"{clock}{level}{record.getMessage()}", file=sys.stderr, flush=True)


class LineProgress:
    """A line when a stage starts, now and then while it lasts, and when it ends."""

    def __init__(self) -> None:
        self._stage: str | None = None
        self._started = self._printed = 0.0

    def __call__(self, stage: str, done: int, total: int | None) -> None:
        now = time.monotonic()
        if stage != self._stage:
            self.finish()
            self._stage, self._started, self._printed = stage, now, now
            logger.info(stage)
        elif now - self._printed > SECONDS_BETWEEN_LINES:
            self._printed = now
            logger.info(f"{stage}: {done}" + (f" of {total}" if total else ""))

    def finish(self) -> None:
        if self._stage is not None:
            logger.debug(f"{self._stage}: took {time.monotonic() - self._started:.2f} s")


@contextmanager
def _bars() -> Iterator[Progress]:
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns, console=console.Console(stderr=True), redirect_stdout=False
    ) as bars:

        def finish() -> None:
            for task in bars.tasks[-1:]:
                steps = max(task.completed, 1)
                bars.update(task.id, total=steps, completed=steps)

        def advance(stage: str, done: int, total: int | None) -> None:
            if not bars.tasks or bars.tasks[-1].description != stage:
                finish()
                bars.add_task(stage, total=total)
            bars.update(bars.tasks[-1].id, completed=done, total=total)

        yield advance
        finish()


@contextmanager
def showing_progress(verbose: int, quiet: bool) -> Iterator[Progress]:
    on_terminal = sys.stderr.isatty()
    handler = _CurrentStderr(timestamps=not on_terminal)
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.DEBUG if verbose else logging.INFO)
    try:
        if quiet:
            yield no_progress
        elif on_terminal:
            with _bars() as advance:
                yield advance
        else:
            yield (lines := LineProgress())
            lines.finish()
    finally:
        logger.removeHandler(handler)
