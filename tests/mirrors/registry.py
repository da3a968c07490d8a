"""Debian's docker-registry on loopback, and a token service for it."""

import asyncio
import datetime
import gzip
import json
import socket
import subprocess
import time
from base64 import b64encode, urlsafe_b64encode

import aiohttp
from aiohttp import web
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from tests.mirrors.fleet import need
from tests.mirrors.upstreams import Server, tar
from tests.system.harness import content, sha256, until
from tests.system.processes import free_port

MANIFEST, INDEX = "application/vnd.oci.image.manifest.v1+json", "application/vnd.oci.image.index.v1+json"
REPOSITORY = "team/app"


class TokenService(Server):
    def __init__(self, authorization):
        super().__init__()
        self.authorization, self.files["/token"] = authorization, self._grant
        self._key, now = rsa.generate_private_key(65537, 2048), datetime.datetime.now(datetime.UTC)
        name, day = x509.Name.from_rfc4514_string("CN=tokens"), datetime.timedelta(1)
        builder = x509.CertificateBuilder(name, name, self._key.public_key(), 1, now - day, now + day)
        self.certificate = builder.add_extension(x509.BasicConstraints(True, None), True).sign(
            self._key, hashes.SHA256()
        )

    def token(self, repository, actions):
        def encoded(data):
            return urlsafe_b64encode(data).rstrip(b"=")

        chain = [b64encode(self.certificate.public_bytes(serialization.Encoding.DER)).decode()]
        claims = {"iss": "tokens", "aud": "registry", "exp": int(time.time()) + 600}
        claims["access"] = [{"type": "repository", "name": repository, "actions": actions}]
        text = b".".join(
            encoded(json.dumps(part).encode()) for part in ({"alg": "RS256", "x5c": chain}, claims)
        )
        return (text + b"." + encoded(self._key.sign(text, padding.PKCS1v15(), hashes.SHA256()))).decode()

    async def _grant(self, request):
        assert request.query["service"] == "registry"
        _, repository, actions = request.query["scope"].split(":")
        return web.json_response({"access_token": self.token(repository, actions.split(","))})


class Registry:
    def __init__(self, folder, tokens=None):
        self._folder, self._tokens, self._port = folder, tokens, free_port()
        self.host = f"127.0.0.1:{self._port}"
        self.url = f"http://{self.host}"

    def mirror(self, **more):
        return {"path": "/images", "kind": "oci", "url": self.url, **more}

    async def __aenter__(self):
        settings = {"version": "0.1", "http": {"addr": self.host}}
        settings["storage"] = {"filesystem": {"rootdirectory": str(self._folder)}}
        if self._tokens:
            (bundle := self._folder / "ca.pem").write_bytes(
                self._tokens.certificate.public_bytes(serialization.Encoding.PEM)
            )
            token = {"realm": f"{self._tokens.url}/token", "service": "registry", "issuer": "tokens"}
            settings["auth"] = {"token": token | {"rootcertbundle": str(bundle)}}
        (path := self._folder / "registry.yaml").write_text(json.dumps(settings))
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self._process = subprocess.Popen([need("docker-registry"), "serve", path], env={}, **quiet)

        def is_listening():
            assert self._process.poll() is None
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self._port)) == 0

        await until(is_listening)
        return self

    async def __aexit__(self, *_):
        await self.stop()

    async def stop(self):
        self._process.kill()
        await asyncio.to_thread(self._process.wait)

    def blob_file(self, digest):
        return self._folder / f"docker/registry/v2/blobs/sha256/{digest[7:9]}/{digest[7:]}/data"

    async def publish(self, version, size=1000):
        """Tags an index of two platforms as `latest`. Returns each platform's layer, by architecture."""
        token = self._tokens and self._tokens.token(REPOSITORY, ["pull", "push"])
        layers, entries = {}, []
        async with aiohttp.ClientSession(
            headers={"Authorization": f"Bearer {token}"}, raise_for_status=True
        ) as http:

            async def push(kind, data, tag=None):
                base, digest = f"{self.url}/v2/{REPOSITORY}", f"sha256:{sha256(data)}"
                if kind in (MANIFEST, INDEX):
                    await http.put(
                        f"{base}/manifests/{tag or digest}", data=data, headers={"Content-Type": kind}
                    )
                else:
                    location = (await http.post(f"{base}/blobs/uploads/")).headers["Location"]
                    await http.put(f"{location}&digest={digest}", data=data)
                return {"mediaType": kind, "digest": digest, "size": len(data)}

            for architecture in ("amd64", "arm64"):
                files, platform = (
                    tar({"data": content(version + architecture, size)}),
                    {"os": "linux", "architecture": architecture},
                )
                layer = await push("application/vnd.oci.image.layer.v1.tar+gzip", gzip.compress(files, 1))
                settings = platform | {"rootfs": {"type": "layers", "diff_ids": [f"sha256:{sha256(files)}"]}}
                config = await push("application/vnd.oci.image.config.v1+json", json.dumps(settings).encode())
                manifest = {"schemaVersion": 2, "mediaType": MANIFEST, "config": config, "layers": [layer]}
                entries.append(
                    await push(MANIFEST, json.dumps(manifest, indent=3).encode()) | {"platform": platform}
                )
                layers[architecture] = layer["digest"]
            index = {"schemaVersion": 2, "mediaType": INDEX, "manifests": entries}
            self.index = (await push(INDEX, json.dumps(index).encode(), "latest"))["digest"]
        return layers
