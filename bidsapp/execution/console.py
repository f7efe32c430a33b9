"""This module shows progress bars in a terminal, and plain lines elsewhere and in the log file."""

import logging
import sys
import time
import uuid
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn

from fmrilica.execution.time_left import TimeLeft

REFRESH_SECONDS = 0.15
# Without a terminal, as in a cluster's log, work that lasts this long gets a line this often.
LONG_SECONDS, LINE_SECONDS = 10.0, 30.0

Bars = dict[str, tuple[int, int | None]]

log = logging.getLogger("fmrilica")


class Screen(logging.Handler):
    """This handler prints log lines, and under them one progress bar per running node.

    It starts no thread, because workers are forked from this process.
    """

    def __init__(self, verbosity: int) -> None:
        console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self.is_terminal = console.is_terminal and not console.is_dumb_terminal
        super().__init__(logging.DEBUG if verbosity or not self.is_terminal else logging.INFO)
        columns = (TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn())
        left = TextColumn("{task.fields[left]}", markup=False)
        self._progress = Progress(
            *columns, left, console=console, auto_refresh=False, transient=True
        )
        self._bars: dict[str, TaskID] = {}
        self._times: dict[str, TimeLeft] = {}
        self._refreshed = self._printed = 0.0

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)

    @property
    def is_due(self) -> bool:
        """Say whether it is time to look at the progress again."""
        return time.monotonic() > self._refreshed + REFRESH_SECONDS

    def show(self, bars: Bars) -> None:
        """Show the progress of each piece of work, as the amount done and the total if known."""
        self._times = {name: self._times.get(name) or TimeLeft() for name in bars}
        for name, progress in bars.items():
            self._times[name].update(*progress)
        (self._draw if self.is_terminal else self._print)(bars)
        self._refreshed = time.monotonic()

    def _draw(self, bars: Bars) -> None:
        self._progress.start()
        for gone in self._bars.keys() - bars.keys():
            self._progress.remove_task(self._bars.pop(gone))
        for name, (done, total) in bars.items():
            left = self._times[name].in_words()
            if name not in self._bars:
                self._bars[name] = self._progress.add_task(name, total=total, left=left)
            self._progress.update(self._bars[name], completed=done, total=total, left=left)
        self._progress.refresh()

    def _print(self, bars: Bars) -> None:
        if time.monotonic() < self._printed + LINE_SECONDS:
            return
        for name, (done, total) in bars.items():
            left = self._times[name].in_words()
            if total and left and self._times[name].age >= LONG_SECONDS:
                log.info("%s: %d%% done, %s", name, 100 * done / total, left)
                self._printed = time.monotonic()

    def clear(self) -> None:
        self._times = {}
        if self._bars:
            self.show({})
            self._progress.stop()


def start_logging(screen: Screen, verbosity: int) -> None:
    """Send our log to the screen. Show nipype's log and Python's warnings if very verbose."""
    logging.raiseExceptions = False  # a full disk is reported once, by whatever it stops
    logging.captureWarnings(True)
    screen.addFilter(lambda record: not getattr(record, "file_only", False))
    log.handlers, log.propagate = [screen], False
    log.setLevel(logging.DEBUG)
    for name in ("nipype", "py.warnings"):
        logging.getLogger(name).handlers = [screen if verbosity > 1 else logging.NullHandler()]
        logging.getLogger(name).propagate = False


def start_log_file(folder: Path, level: str) -> Path:
    """Start a new log file in ``folder``, and return its path."""
    folder.mkdir(exist_ok=True)
    path = folder / f"{time.strftime('%Y%m%d-%H%M%S')}_{level}_{uuid.uuid4().hex[:6]}.log"
    handler = logging.FileHandler(path, encoding="utf-8", errors="backslashreplace")
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.addHandler(handler)
    logging.getLogger("py.warnings").addHandler(handler)
    return path


def to_file(level: int, message: str) -> None:
    """Write a message to the log file, but not to the screen."""
    log.log(level, "%s", message, extra={"file_only": True})


def say(line: str) -> None:
    """Print a line of the closing summary, and write it to the log file."""
    encoding = sys.stdout.encoding or "utf-8"
    print(line.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    to_file(logging.INFO, line)
