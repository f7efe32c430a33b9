"""SIGINT and SIGTERM as an exception, so that a job cleans up as it ends."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_received: list[int] = []


class Stopped(BaseException):
    """Its argument is the signal's number."""


def raise_if_stopped() -> None:
    """nipype catches everything that a node raises, so whoever waits on nodes must ask again."""
    if _received:
        raise Stopped(_received[0])


def _handle(number: int, frame: FrameType | None) -> None:
    _received.append(number)
    raise_if_stopped()


@contextmanager
def stoppable() -> Iterator[None]:
    before = {number: signal.signal(number, _handle) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        _received.clear()
        for number, handler in before.items():
            signal.signal(number, handler)
