from datetime import UTC, datetime, timedelta

from nearcopy.client import Credentials
from nearcopy.fleet.security.certificates import issue, new_authority


class Issuer:
    """An authority that rewrites a folder's files in place. All in the folder share one bundle."""

    def __init__(self, folder, *, trusted=True):
        self._folder, self.bundle, self.now = folder, folder / "ca.crt", datetime.now(UTC)
        self._authority = new_authority(self.now)
        if trusted:
            self.trust(self)

    def trust(self, *issuers):
        self.bundle.write_bytes(b"".join(issuer._authority.pems()[0] for issuer in issuers))

    def issue(self, name, days=1, **details):
        pair = issue(self._authority, name, ["127.0.0.1"], self.now, self.now + timedelta(days))
        paths = self._folder / f"{name}.crt", self._folder / f"{name}.key"
        for path, pem in zip(paths, pair.pems(), strict=True):
            path.write_bytes(pem)
        return Credentials(tls_ca=self.bundle, tls_cert=paths[0], tls_key=paths[1], **details)
