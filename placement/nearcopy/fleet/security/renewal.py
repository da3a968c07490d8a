"""Values that are read from files, and read again when the files are replaced or rewritten."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from stat import S_ISREG
from typing import Generic, NamedTuple, TypeVar

from nearcopy.errors import InputError
from nearcopy.files import FilePath

_T = TypeVar("_T")
_logger = logging.getLogger("nearcopy")

LOOK_SECONDS = 0.25
# Half of a token is a token too, so files count only once they have been left alone this long.
SETTLE_SECONDS = 1.0
_RETRY_SECONDS = 5.0  # A refused certificate may only be early.


class _Stamp(NamedTuple):
    inode: int = 0
    size: int = 0
    changed: float = 0.0


def _stamp(path: Path) -> _Stamp:
    try:
        status = path.stat()
    except OSError:
        return _Stamp()
    # A pipe can be read only once.
    return _Stamp(status.st_ino, status.st_size, status.st_ctime) if S_ISREG(status.st_mode) else _Stamp()


class Renewable(Generic[_T]):
    """The last good value that ``read`` made of ``paths``. Threads may share one.

    ``read`` and ``check`` raise InputError. The first value is not checked, and has to be read.
    """

    def __init__(
        self, paths: Sequence[FilePath], read: Callable[[], _T], check: Callable[[_T], None] = lambda _: None
    ) -> None:
        self._paths, self._read, self._check = [*map(Path, paths)], read, check
        self._seen = self._read_from = self._stamps()
        self._seen_since = self._looked = self._tried = time.monotonic()
        self._lock = threading.Lock()
        self.value = read()
        self.refusal = ""  # why the files as they are now are not in use

    def current(self) -> _T:
        """The value, after a look at the files if one is due."""
        if time.monotonic() - self._looked >= LOOK_SECONDS and self._lock.acquire(blocking=False):
            try:
                self._look(time.monotonic())
            finally:
                self._lock.release()
        return self.value

    def _stamps(self) -> list[_Stamp]:
        return [*map(_stamp, self._paths)]

    def _look(self, now: float) -> None:
        self._looked, stamps = now, self._stamps()
        if stamps != self._seen:
            self._seen, self._seen_since = stamps, now
        if stamps == self._read_from and not (self.refusal and now - self._tried >= _RETRY_SECONDS):
            return
        # The files' own times serve a client that seldom looks, and this clock a file server that is ahead.
        quiet = max(now - self._seen_since, time.time() - max(stamp.changed for stamp in stamps))
        if quiet >= SETTLE_SECONDS:
            self._read_from, self._tried = stamps, now
            self._renew()

    def _renew(self) -> None:
        try:
            value = self._read()
            if value != self.value:
                self._check(value)
        except InputError as error:
            if str(error) != self.refusal:
                event = "keeping the credentials in use, since the new ones are unusable"
                _logger.warning(event, extra={"fields": {"reason": str(error)}})
            self.refusal = str(error)
            return
        if self._stamps() != self._read_from:  # They were written meanwhile.
            return
        self.refusal = ""
        if value != self.value:
            self.value = value
            _logger.info("credentials renewed", extra={"fields": {"files": [*map(str, self._paths)]}})
