"""One fill: a transfer read to its end, and made a copy."""

from collections.abc import Callable
from contextlib import suppress

from nearcopy_agent.decisions.instructions import Fetch
from nearcopy_agent.decisions.quota import Copy
from nearcopy_agent.fetching.sources import BusyError, ChangedError, FetchError
from nearcopy_agent.storage.files import DraftFile, Files
from nearcopy_agent.storage.index import CacheIndex
from nearcopy_agent.transfers.progress import QuotaError, Role
from nearcopy_agent.transfers.reader import Reader
from nearcopy_agent.transfers.table import Transfers


class Fill:
    """It joins the transfer as soon as it is made, so that a miss that is kept is fetched once."""

    def __init__(self, fetch: Fetch, transfers: Transfers, reserve: Callable[[int], bool]) -> None:
        self._name, self._wanted = fetch
        self._transfers, self._reserve = transfers, reserve
        self.reader: Reader = transfers.reader(fetch.name, Role.FILL)

    async def download(self, sequence: int) -> bytes | None:
        """Returns a small object's bytes. A large one is then in its draft, verified."""
        await self._wait_for_seeder(sequence)
        with suppress(ChangedError):
            return await self._download()
        previous, self.reader = self.reader, self._transfers.reader(self._name, Role.FILL)
        previous.close()
        return await self._download()

    async def _download(self) -> bytes | None:
        reader = self.reader
        reader.progress.assumed_size = self._wanted.size
        await reader.describe()
        if not self._reserve(reader.about.size or 0):
            raise QuotaError
        if reader.about.size is not None:
            await reader.check_if_small()
        if (data := reader.in_memory()) is None:
            await reader.store()
        elif not self._reserve(len(data)):
            raise QuotaError
        return data

    async def _wait_for_seeder(self, sequence: int) -> None:
        """Raises BusyError while the node that fetches for the region is still at it."""
        progress, peers = self.reader.progress, self.reader.progress.shared.peers
        if not self._wanted.seeder or (seeder := peers.usable(self._wanted.seeder)) is None:
            return
        if any(holder.latency <= seeder.holder.latency for holder in peers.near_holders(self._name, 1)):
            return
        try:
            if await seeder.wait_for_seed(self._name, progress.info, sequence):
                self.reader.transfer.seeder = seeder
        except BusyError:
            raise
        except FetchError as error:
            peers.blame(seeder, str(error))

    def copy(self) -> Copy:
        pieces = self.reader.progress.pieces
        size, sha256, content_type, modified, validator, encoding = pieces.about
        assert size is not None
        generation, checksums = pieces.info.generation, bytes(pieces.checksums)
        return Copy(size, sha256, generation, content_type, modified, "", validator, encoding, checksums)


def admit(files: Files, index: CacheIndex, name: str, copy: Copy, content: bytes | DraftFile) -> Copy:
    """On the disk thread."""
    if isinstance(content, bytes):
        copy = copy._replace(stamp=files.write_copy(name, content))
    else:
        copy = copy._replace(stamp=files.promote(name, content, copy.size))
        index.delete("drafts", [name])
    index.put("copies", [(name, *copy)])
    return copy
