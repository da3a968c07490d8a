"""Small upstreams on loopback, one for each protocol."""

import gzip
import hashlib
import io
import json
import subprocess
import tarfile
import time
import zipfile
from base64 import b64encode
from email.utils import formatdate
from urllib.parse import unquote

from aiohttp import web

from tests.system.harness import content, sha256


class Server:
    """Serves ``files`` by their decoded paths. Each is bytes, or a handler."""

    def __init__(self):
        self.files, self.requests, self.authorization = {}, [], None
        self.port, self._runner = 0, None

    async def __aenter__(self):
        self._runner = web.ServerRunner(
            web.Server(self._handle, handler_cancellation=True), shutdown_timeout=0.05
        )
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()
        self.port = self._runner.addresses[0][1]
        self.host = f"127.0.0.1:{self.port}"
        self.url = f"http://{self.host}"
        return self

    async def __aexit__(self, *_):
        await self.stop()

    async def stop(self):
        if self._runner.sites:
            await self._runner.cleanup()

    def asked(self, ending):
        return [request for request in self.requests if request.path.endswith(ending)]

    async def _handle(self, request):
        self.requests.append(request)
        if self.authorization not in (None, request.headers.get("Authorization")):
            return web.Response(status=401, headers={"WWW-Authenticate": 'Basic realm="upstream"'})
        found = self.files.get(unquote(request.raw_path.partition("?")[0]))
        if callable(found):
            return await found(request)
        return web.Response(status=404) if found is None else answer(request, found)


def answer(request, body, content_type="application/octet-stream", **more):
    headers = {"ETag": f'"{hashlib.md5(body).hexdigest()}"', "Content-Type": content_type}
    headers |= {name.replace("_", "-"): value for name, value in more.items()}
    if request.headers.get("If-None-Match") == headers["ETag"]:
        return web.Response(status=304, headers=headers)
    if "Range" in request.headers:
        start, stop, _ = request.http_range.indices(len(body))
        headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(body)}"
        return web.Response(status=206, body=body[start:stop], headers=headers)
    return web.Response(body=body, headers=headers)


def page(body, content_type="text/plain", **headers):
    async def handle(request):
        return answer(request, body, content_type, **headers)

    return handle


def redirect(location, status=302, **headers):
    async def handle(_):
        return web.Response(status=status, headers={"Location": location, **headers})

    return handle


def tar(files):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w") as archive:
        for name, data in files.items():
            (entry := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return buffer.getvalue()


class PythonIndex(Server):
    """Its files are on another host."""

    def __init__(self, store, *, with_json=True, with_metadata=True):
        super().__init__()
        self.store, self._with_json, self._with_metadata, self._projects = store, with_json, with_metadata, {}

    def mirror(self, **more):
        return {"path": "/pypi", "kind": "pypi", "url": self.url, "hosts": [self.store.host], **more}

    def publish(self, name, version, *needs, size=1000, tag="py3-none-any"):
        lines = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
        metadata = "\n".join([*lines, *(f"Requires-Dist: {need}" for need in needs), ""]).encode()
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as wheel:
            wheel.writestr(f"{name}/version", version)
            wheel.writestr(f"{name}/data", content(name + version, size))
            wheel.writestr(f"{name}-{version}.dist-info/METADATA", metadata)
            wheel.writestr(
                f"{name}-{version}.dist-info/WHEEL",
                f"Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: {tag}\n",
            )
            wheel.writestr(f"{name}-{version}.dist-info/RECORD", "")
        path = f"/packages/{(file := f'{name}-{version}-{tag}.whl')}"
        self.store.files[path] = buffer.getvalue()
        entry = {
            "filename": file,
            "url": self.store.url + path,
            "hashes": {"sha256": sha256(buffer.getvalue())},
        }
        if self._with_metadata:
            self.store.files[f"{path}.metadata"], entry["core-metadata"] = (
                metadata,
                {"sha256": sha256(metadata)},
            )
        self._projects.setdefault(name, []).append(entry)
        self.files[f"/simple/{name}/"] = self._project
        return path

    async def _project(self, request):
        files = self._projects[name := request.path.split("/")[2]]
        if self._with_json and (kind := "application/vnd.pypi.simple.v1+json") in request.headers["Accept"]:
            body = json.dumps({"meta": {"api-version": "1.0"}, "name": name, "files": files}).encode()
            return answer(request, gzip.compress(body, mtime=0), kind, Vary="Accept", Content_Encoding="gzip")
        links = [
            f'<a data-requires-python=">=3" href="{file["url"]}#sha256={file["hashes"]["sha256"]}"'
            + (
                f' data-core-metadata="sha256={file["core-metadata"]["sha256"]}"'
                if self._with_metadata
                else ""
            )
            + f">{file['filename']}</a>"
            for file in files
        ]
        return answer(
            request, f"<!DOCTYPE html><body>{''.join(links)}</body>".encode(), "text/html", Vary="Accept"
        )


class NpmRegistry(Server):
    def __init__(self):
        super().__init__()
        self._packages = {}

    def mirror(self, **more):
        return {"path": "/npm", "kind": "npm", "url": self.url, **more}

    def publish(self, name, version, *, size=1000, integrity=True, **needs):
        manifest = {"name": name, "version": version, "dependencies": needs}
        files = {
            "package/package.json": json.dumps(manifest).encode(),
            "package/data": content(version, size),
        }
        path = f"/{name}/-/{name.rpartition('/')[2]}-{version}.tgz"
        self.files[path] = data = gzip.compress(tar(files), 1)
        dist = {"tarball": self.url + path, "shasum": hashlib.sha1(data).hexdigest()}
        dist |= (
            {"integrity": f"sha512-{b64encode(hashlib.sha512(data).digest()).decode()}"} if integrity else {}
        )
        (versions := self._packages.setdefault(name, {}))[version] = manifest | {"dist": dist}
        document = {"name": name, "dist-tags": {"latest": version}, "versions": versions}
        self.files[f"/{name}"] = page(json.dumps(document).encode(), "application/json")
        return path


class AptRepository(Server):
    def __init__(self, folder, *, by_hash=True, flat=False):
        super().__init__()
        self._folder, self._by_hash, self._flat, self._stanzas, self._releases = folder, by_hash, flat, {}, 0

    def mirror(self, **more):
        return {"path": "/debian", "kind": "apt", "url": f"{self.url}/repository", **more}

    def publish(self, name, version, *, size=1000, note=""):
        (root := self._folder / f"{name}-{version}{note}" / "DEBIAN").mkdir(parents=True)
        control = f"Package: {name}\nVersion: {version}\nArchitecture: all\n"
        control += "Maintainer: nobody\nDescription: a test\n"
        (root / "control").write_text(control)
        (root.parent / "version").write_text(version + note)
        (root.parent / "data").write_bytes(content(version, size))
        subprocess.run(["dpkg-deb", "-Znone", "--build", root.parent, deb := root / "built.deb"], check=True)
        file = f"{'.' if self._flat else 'pool/main'}/{name}_{version}_all.deb"
        self.files[path := f"/repository/{file.removeprefix('./')}"] = data = deb.read_bytes()
        self._stanzas[file] = f"{control}Filename: {file}\nSize: {len(data)}\nSHA256: {sha256(data)}\n"
        self._write_indexes()
        return path

    def _write_indexes(self):
        suite, folder = ("", "") if self._flat else ("/dists/stable", "main/binary-amd64/")
        packages, self._releases = "\n".join([*self._stanzas.values(), ""]).encode(), self._releases + 1
        forms = {"Packages": packages, "Packages.gz": gzip.compress(packages)}
        release = f"Suite: stable\nDate: {formatdate(time.time() - 100 + self._releases, usegmt=True)}\n"
        release += "" if self._flat else "Architectures: amd64\nComponents: main\n"
        release += f"Acquire-By-Hash: {'yes' if self._by_hash else 'no'}\nSHA256:\n"
        release += "".join(f" {sha256(data)} {len(data)} {folder}{name}\n" for name, data in forms.items())
        self.files[f"/repository{suite}/Release"] = release.encode()
        name = f"by-hash/SHA256/{sha256(forms['Packages.gz'])}" if self._by_hash else "Packages.gz"
        self.files[f"/repository{suite}/{folder}{name}"] = forms["Packages.gz"]


class Hub(Server):
    """Large files redirect to another host, and offer Xet. Listings have one entry a page."""

    REPOSITORY = "org/model"

    def __init__(self, store):
        super().__init__()
        self.store = store

    def mirror(self, **more):
        return {"path": "/hub", "kind": "huggingface", "url": self.url, "hosts": [self.store.host], **more}

    def publish(self, files):
        commit, api = hashlib.sha1(repr(files).encode()).hexdigest(), f"/api/models/{self.REPOSITORY}"
        entries = [self._add(commit, name, data) for name, data in files.items()]
        info = {"id": self.REPOSITORY, "sha": commit, "siblings": [{"rfilename": name} for name in files]}
        for path in (api, f"{api}/revision/main", f"{api}/revision/{commit}"):
            self.files[path] = page(json.dumps(info).encode(), "application/json")

        async def listing(request):
            cursor = int(request.query.get("cursor", 0))
            link = f'<{self.url}{request.path}?recursive=true&cursor={cursor + 1}>; rel="next"'
            more = {"Link": link} if cursor + 1 < len(entries) else {}
            return answer(request, json.dumps([entries[cursor]]).encode(), "application/json", **more)

        self.files[f"{api}/tree/{commit}"] = listing
        return commit

    def _add(self, commit, name, data):
        blob = hashlib.sha1(b"blob %d\0%s" % (len(data), data)).hexdigest()
        entry = {"type": "file", "path": name, "size": len(data), "oid": blob}
        headers = {"X-Repo-Commit": commit, "Cache-Control": "no-store"}
        if len(data) < 10_000:
            self.files[place := f"/api/resolve-cache/{commit}/{name}"] = data
            handler = redirect(place, 307, **headers, **{"X-Linked-Etag": f'"{blob}"'})
        else:
            self.store.files[f"/{(digest := sha256(data))}"] = data
            entry |= {"lfs": {"oid": digest, "size": len(data), "pointerSize": 130}, "xetHash": digest}
            headers |= {"X-Linked-Etag": f'"{digest}"', "X-Linked-Size": str(len(data)), "X-Xet-Hash": digest}
            headers["Link"] = (
                f'<{self.url}/api/models/{self.REPOSITORY}/xet-read-token/{commit}>; rel="xet-auth"'
            )
            handler = redirect(f"{self.store.url}/{digest}?signature=a%2Fb", **headers)
        for revision in ("main", commit):
            self.files[f"/{self.REPOSITORY}/resolve/{revision}/{name}"] = handler
        return entry
