"""An origin that is a bucket on S3, or on a server that speaks like it. botocore signs the requests."""

import asyncio
import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from urllib.parse import quote

import botocore.session
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.credentials import RefreshableCredentials
from botocore.exceptions import BotoCoreError, ClientError

from nearcopy.errors import InputError
from nearcopy.fleet.addresses import AllowedHost
from nearcopy.fleet.protocol.sync_messages import ObjectInfo
from nearcopy.fleet.runtime.daemon import warn
from nearcopy_agent.fetching.http_origin import OriginServer, relative_name
from nearcopy_agent.fetching.sources import Body, FetchError, MissingError
from nearcopy_agent.http.client import HttpClient, Url

_HINTS = {
    "HTTP 301": "; the bucket is in another region, so set AWS_REGION",
    "HTTP 403": "; check the credentials. An absent key gives this too, without the right to list the bucket",
}


class S3Origin:
    kind = "origin"

    def __init__(
        self, place: str, client: HttpClient, allowed: Collection[AllowedHost], timeout: float
    ) -> None:
        bucket, _, prefix = place.removeprefix("s3://").partition("/")
        session, variables = botocore.session.Session(), os.environ
        try:
            # The machine's metadata service is no origin and no peer, so it is asked only if that is wished.
            if variables.get("AWS_EC2_METADATA_DISABLED", "").lower() != "false":
                session.get_component("credential_provider").remove("iam-role")
            self._credentials = session.get_credentials()
            self._region = variables.get("AWS_REGION") or session.get_config_variable("region") or "us-east-1"
            endpoint = variables.get("AWS_ENDPOINT_URL_S3") or variables.get("AWS_ENDPOINT_URL")
            base = Url.parse(
                _bucket_url(bucket, self._region, endpoint or session.get_scoped_config().get("endpoint_url"))
            )
        except BotoCoreError as error:
            raise InputError(f"cannot read the settings for S3 ({error})") from error
        except ValueError:
            raise InputError(
                "AWS_ENDPOINT_URL is not a usable URL", "write it like https://s3.example"
            ) from None
        if self._credentials is None:
            warn("no credentials for S3 were found, so requests go unsigned")
        self._path = base.target.rstrip("/") + "/" + (quote(f"{prefix}/") if prefix else "")
        self._server = OriginServer(base.endpoint, client, allowed, timeout, self._sign)

    async def open(self, name: str, info: ObjectInfo, start: int, stop: int | None) -> Body:
        """A query is part of the key, or else left out. Passed on, it could ask S3 for anything."""
        key = relative_name(name)
        if "?" in key:
            with suppress(FetchError):
                return await self._open(key, info, start, stop)
        return await self._open(key.partition("?")[0], info, start, stop)

    async def _open(self, key: str, info: ObjectInfo, start: int, stop: int | None) -> Body:
        # Some servers resolve dots and slashes, and the bucket's own path would list it.
        if not key.strip("/.") or ".." in key.split("/"):
            raise MissingError("the name is no key")
        try:
            return await self._server.open(self._path + quote(key), info, start, stop)
        except FetchError as error:
            error.args = (str(error) + "".join(hint for sign, hint in _HINTS.items() if sign in str(error)),)
            raise

    async def _sign(self, url: Url) -> Mapping[str, str]:
        if (credentials := self._credentials) is None:
            return {}
        try:
            slow = isinstance(credentials, RefreshableCredentials) and credentials.refresh_needed()
            freeze = credentials.get_frozen_credentials
            frozen = await asyncio.to_thread(freeze) if slow else freeze()
        except (BotoCoreError, ClientError, RuntimeError) as error:
            raise FetchError(f"cannot renew the credentials for S3 ({type(error).__name__})") from error
        request = AWSRequest("GET", str(url))
        S3SigV4Auth(frozen, "s3", self._region).add_auth(request)
        return dict(request.headers.items())


def _bucket_url(bucket: str, region: str, endpoint: str | None) -> str:
    if endpoint:
        return f"{endpoint.rstrip('/')}/{bucket}"
    host = f"s3.{region}.amazonaws.com{'.cn' if region.startswith('cn-') else ''}"
    return (
        f"https://{host}/{bucket}" if "." in bucket else f"https://{bucket}.{host}"
    )  # A dot fails the certificate.
