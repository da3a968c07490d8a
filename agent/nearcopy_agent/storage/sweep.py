"""Compares a folder's files with its index after a start, a subfolder at a time, in 16 bytes a copy."""

from array import array

from nearcopy_agent.storage.files import SUBFOLDERS, Files, delete, file_key

_KEY_DIGITS = 16


class Sweep:
    def __init__(self, files: Files) -> None:
        self._files = files
        self._expected = {name: array("Q") for name in SUBFOLDERS}  # each copy's short key, then its row
        self._written: set[int] = set()  # since the copies were listed

    @property
    def is_done(self) -> bool:
        return not self._expected

    def expect(self, spelling: str, row: int) -> None:
        key = file_key(spelling)
        if key[:2] in self._expected:
            self._expected[key[:2]].extend((_short(key), row))

    def spare(self, spelling: str) -> None:
        self._written.add(_short(file_key(spelling)))

    def step(self) -> list[int]:
        """Delete one subfolder's strays, and return the rows of its copies that have no file."""
        subfolder, expected = self._expected.popitem()
        rows = dict(zip(expected[::2], expected[1::2], strict=True))
        for path in self._files.copies(subfolder):
            key = _short(path.rpartition("/")[2])
            if rows.pop(key, None) is None and key not in self._written:
                delete(path)
        return [*rows.values()]


def _short(key: str) -> int:
    return int(key[:_KEY_DIGITS], 16)
