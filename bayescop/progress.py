"""What a long call is doing: shown in a bar, told to `logging`, and kept as a fit's route."""

import logging
import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from tqdm import tqdm

_LOGGER = logging.getLogger("bayescop")
#: Seconds before a progress bar appears.
_PATIENCE = 3


class OutOfTimeError(Exception):
    """A deadline has passed."""


class Step(NamedTuple):
    """Something that was done, and what came of it."""

    name: str
    result: str


@dataclass
class Watch:
    """The steps of one call. Only the `thread` that made the call shows them, or is stopped."""

    bar: Any
    deadline: float
    steps: list[Step] = field(default_factory=list)
    current: str = ""
    thread: int = field(default_factory=threading.get_ident)


_watch: ContextVar[Watch | None] = ContextVar("watch", default=None)


def progress_bar(total: int | None, label: str, shown: bool) -> Any:
    """A bar that appears only if the work is slow, and leaves nothing behind."""
    return tqdm(None, label, total, leave=False, disable=not shown, delay=_PATIENCE, miniters=0)


@contextmanager
def watching(shown: bool) -> Iterator[Watch]:
    """A watch for the steps within. One inside another shares its bar and its deadline."""
    outer = _own_watch()
    with progress_bar(None, "", shown and outer is None) as bar:
        watch = Watch(outer.bar, outer.deadline) if outer else Watch(bar, math.inf)
        token = _watch.set(watch)
        try:
            yield watch
        finally:
            _watch.reset(token)


def begin(name: str, total: int | None = None) -> None:
    """Start a step, which may consist of a known number of `tick`s."""
    _LOGGER.debug("%s", name)
    if watch := _own_watch():
        watch.current = name
        watch.bar.desc = name
        watch.bar.total = total
        watch.bar.n = watch.bar.last_print_n = 0
        watch.bar.bar_format = "{desc}: " + ("{n} of {total}, " if total else "") + "{elapsed}"
    tick()


def conclude(result: str) -> None:
    """Keep and log what came of the step that was last begun."""
    if watch := _own_watch():
        watch.steps.append(Step(watch.current, result))
        _LOGGER.info("%s: %s", watch.current, result)


def tick(count: int = 0) -> None:
    """Move the bar on, or give up if the time has run out."""
    if watch := _own_watch():
        if time.monotonic() > watch.deadline:
            raise OutOfTimeError
        bar = watch.bar
        bar.update(min(count, bar.total - bar.n) if bar.total else count)


def _own_watch() -> Watch | None:
    watch = _watch.get()
    return watch if watch and watch.thread == threading.get_ident() else None
