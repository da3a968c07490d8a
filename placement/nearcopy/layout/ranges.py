"""One contiguous read, from a file or by an HTTP range request."""

import os
import re
import urllib.request
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from http import HTTPStatus
from http.client import HTTPException, InvalidURL
from pathlib import Path
from typing import BinaryIO
from urllib.error import HTTPError

from nearcopy.errors import InputError, NearcopyError
from nearcopy.files import FilePath


def open_range(
    location: FilePath, start: int, stop: int, headers: Mapping[str, str], timeout: float
) -> AbstractContextManager[BinaryIO]:
    """A stream that begins at byte ``start``. It ends before ``stop`` only if the source does."""
    if isinstance(location, str) and re.match(r"https?://", location, re.IGNORECASE):
        return _from_url(location, start, stop, headers, timeout)
    return _from_file(Path(location), start)


@contextmanager
def _from_file(path: Path, start: int) -> Iterator[BinaryIO]:
    try:
        with path.open("rb", buffering=0) as file:
            file.seek(min(start, os.fstat(file.fileno()).st_size))
            yield file
    except OSError as error:
        raise InputError(f"cannot read the pack ({error.strerror or error})", path=path) from error


@contextmanager
def _from_url(
    url: str, start: int, stop: int, headers: Mapping[str, str], timeout: float
) -> Iterator[BinaryIO]:
    # Agents stand next to their readers, so the environment's proxy is not for them.
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        request = urllib.request.Request(url, headers={"Range": f"bytes={start}-{stop - 1}"})
        for name, value in headers.items():  # A credential must not follow a redirect.
            request.add_unredirected_header(name, value)
        with opener.open(request, timeout=timeout) as response:
            sent = response.headers.get("Content-Range", "")
            if response.status != HTTPStatus.PARTIAL_CONTENT or not sent.startswith(f"bytes {start}-"):
                raise NearcopyError(f"{url}: the server did not send the range asked for; use one that can")
            yield response
    except HTTPError as error:
        error.close()
        if error.code in (HTTPStatus.NOT_FOUND, HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE):
            raise InputError(f"the pack is missing or cut short (HTTP {error.code})", path=url) from error
        raise NearcopyError(f"{url}: the server answered HTTP {error.code}") from error
    except InputError:
        raise
    except (InvalidURL, ValueError) as error:
        raise InputError(
            f"the address cannot be used ({error})", "check and percent-encode it", url
        ) from error
    except (OSError, HTTPException) as error:
        raise NearcopyError(f"{url}: cannot fetch the pack ({getattr(error, 'reason', error)})") from error
