"""Each stock client, run in a new scratch folder. Each returns what it has installed."""

import json
import os
import sys


def _versions(folder):
    return {path.parent.name: path.read_text() for path in folder.glob("site/*/version")}


async def pip(fleet, base, *wanted):
    flags = "--isolated --disable-pip-version-check --no-input --retries=0 --no-cache-dir --target=site"
    command = [
        sys.executable,
        "-m",
        "pip",
        "install",
        *flags.split(),
        f"--index-url={base}/pypi/simple/",
        *wanted,
    ]
    await fleet.run(folder := fleet.scratch(), *command, PIP_CONFIG_FILE=os.devnull)
    return _versions(folder)


async def uv(fleet, base, *wanted, **variables):
    flags = ["--no-config", "--no-python-downloads", f"--python={sys.executable}", "--target=site"]
    command = ["uv", "pip", "install", *flags, f"--default-index={base}/pypi/simple/", *wanted]
    await fleet.run(folder := fleet.scratch(), *command, UV_HTTP_RETRIES="0", **variables)
    return _versions(folder)


async def npm(fleet, base, *arguments, folder=None):
    folder = folder or fleet.scratch()
    flags = "--no-fund --no-update-notifier --ignore-scripts --fetch-retries=0 --prefix=. --globalconfig=none"
    await fleet.run(folder, "npm", *arguments, *flags.split(), f"--registry={base}/npm/")
    manifests = [json.loads(path.read_text()) for path in folder.glob("node_modules/**/package.json")]
    return {manifest["name"]: manifest["version"] for manifest in manifests}


class Apt:
    """apt-get with its own settings, state, cache and sources. It unpacks where dpkg would install."""

    def __init__(self, fleet, suite):
        self._fleet, self._suite, self._folder = fleet, suite, (folder := fleet.scratch())
        for name in (
            "etc/apt/apt.conf.d",
            "etc/apt/preferences.d",
            "state/lists/partial",
            "cache/archives/partial",
        ):
            (folder / name).mkdir(parents=True)
        (folder / "status").touch()
        settings = {
            "Dir": folder,
            "Dir::State": "state",
            "Dir::Cache": "cache",
            "Dir::State::status": folder / "status",
        }
        settings |= {
            "APT::Architecture": "amd64",
            "APT::Architectures": "amd64",
            "APT::Sandbox::User": "root",
        }
        settings |= {"Acquire::Retries": 0, "Acquire::Languages": "none", "APT::Update::Error-Mode": "any"}
        settings |= {"Dir::Cache::pkgcache": "", "Dir::Cache::srcpkgcache": ""}
        (folder / "apt.conf").write_text("".join(f'{name} "{value}";\n' for name, value in settings.items()))

    async def _run(self, *arguments):
        return await self._fleet.run(
            self._folder, "apt-get", *arguments, APT_CONFIG=str(self._folder / "apt.conf")
        )

    async def update(self, base):
        (self._folder / "etc/apt/sources.list").write_text(f"deb [trusted=yes] {base}/debian {self._suite}\n")
        await self._run("update")
        return self

    async def install(self, name):
        await self._run("install", "--download-only", "--yes", name)
        (package,) = self._folder.glob("cache/archives/*.deb")
        await self._fleet.run(self._folder, "dpkg-deb", "--extract", package, "root")
        package.unlink()
        return (self._folder / "root/version").read_text()


async def hub(fleet, base, file=None, **variables):
    """One file, or else a snapshot."""
    call = f"hf_hub_download('org/model', {file!r}" if file else "snapshot_download('org/model'"
    script = f"import huggingface_hub as hub; hub.{call}, cache_dir='cache')"
    variables |= {
        "HF_ENDPOINT": f"{base}/hub",
        "HF_HUB_DISABLE_TELEMETRY": "1",
        "HF_HUB_DISABLE_UPDATE_CHECK": "1",
    }
    await fleet.run(folder := fleet.scratch(), sys.executable, "-c", script, **variables)
    (snapshot,) = folder.glob("cache/*/snapshots/*")
    return {
        str(path.relative_to(snapshot)): path.read_bytes() for path in snapshot.rglob("*") if path.is_file()
    }


async def skopeo(fleet, base, *flags, name="images/team/app"):
    """The digests of the image's layers."""
    (conf := (folder := fleet.scratch()) / "registries.conf").touch()
    image = f"docker://{base.removeprefix('http://')}/{name}:latest"
    common = ["--insecure-policy", "--override-arch=amd64", f"--tmpdir={folder}"]
    command = ["skopeo", *common, "copy", "--src-tls-verify=false", *flags, image, "dir:image"]
    await fleet.run(folder, *command, CONTAINERS_REGISTRIES_CONF=str(conf), XDG_RUNTIME_DIR=str(folder))
    return [layer["digest"] for layer in json.loads((folder / "image/manifest.json").read_text())["layers"]]
