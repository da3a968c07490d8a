"""Command-line settings that several commands share. Each is a flag, a NEARCOPY_* variable or a key."""

import functools
import inspect
import os
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nearcopy.errors import InputError, quoted

if TYPE_CHECKING:
    from nearcopy.fleet.security.access import Credentials, Gate

_Command = Callable[..., Any]


def setting(name: str, text: str, **details: Any) -> Any:
    """The flag ``--name``, which the variable NEARCOPY_NAME can set too."""
    return typer.Option(
        f"--{name}", envvar=f"NEARCOPY_{name.upper().replace('-', '_')}", help=text, **details
    )


def number_setting(name: str, text: str, least: float = 0, most: float = 1e15) -> Any:
    def check(value: float | None) -> float | None:
        if value is not None and not least <= value <= most:  # NaN fails this, but passes Typer's bounds.
            raise typer.BadParameter(f"use a number from {least:g} to {most:g}")
        return value

    return setting(name, text, callback=check)


def composed(**builders: Callable[..., object]) -> Callable[[_Command], _Command]:
    """A decorator that adds each builder's parameters to a command, as options.

    The command gets each builder's result as the argument of that name.
    """

    def decorate(command: _Command) -> _Command:
        own = [p for p in inspect.signature(command).parameters.values() if p.name not in builders]
        parts = {name: inspect.signature(build).parameters for name, build in builders.items()}

        @functools.wraps(command)
        def run(**values: Any) -> Any:
            built = {name: builders[name](**{key: values.pop(key) for key in parts[name]}) for name in parts}
            return command(**values, **built)

        every = [*own, *(parameter for part in parts.values() for parameter in part.values())]
        run.__signature__ = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in every])  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in every}
        return run

    return decorate


def _load_config(context: typer.Context, path: Path | None) -> None:
    """Make the file's values the defaults, so that flags and variables win over it."""
    if path is None:
        return
    import yaml

    try:
        document = yaml.load(path.read_bytes(), yaml.BaseLoader) or {}
    except (OSError, yaml.YAMLError) as error:
        mark = getattr(error, "problem_mark", None)  # Its text would repeat the line, and any password there.
        cause = " ".join(str(getattr(error, "problem", None) or error).split())
        raise InputError(
            f"cannot read the settings ({cause})", path=path, line=mark and mark.line + 1
        ) from None
    if not isinstance(document, dict):
        raise InputError("the settings are not `name: value` pairs", "name each as its flag is named", path)
    known = {flag[2:]: option for option in context.command.params for flag in option.opts}
    defaults = {}
    for key, value in document.items():
        if (option := known.get(key.replace("_", "-"))) is None:
            raise InputError(f"the setting {quoted(key)} is unknown", "see --help for the names", path)
        values = value if option.multiple and isinstance(value, list) else [value]
        if not all(isinstance(each, str) for each in values):
            raise InputError(
                "the settings are not `name: value` pairs", f"give {quoted(key)} one value", path
            )
        defaults[option.name] = values if option.multiple else value
    context.default_map = defaults


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


ConfigFile = Annotated[
    Path | None, setting("config", "A YAML file of settings.", callback=_load_config, is_eager=True)
]
LogLevelOption = Annotated[LogLevel, setting("log-level", "The least severe events to log.")]
CoordinatorAddress = Annotated[
    str, setting("coordinator", "The coordinator's HOST:PORT, or several with commas.")
]
OriginOption = Annotated[
    str | None,
    setting("origin", "The directory, HTTP(S) URL or s3:// bucket that has every object. Mirrors need none."),
]
MIRROR_SECRETS_VARIABLE = "NEARCOPY_MIRROR_SECRETS"
MirrorSecretsOption = Annotated[
    Path | None,
    setting("mirror-secrets-file", f"Credentials for mirrors' upstreams; else {MIRROR_SECRETS_VARIABLE}."),
]
RedirectOption = Annotated[
    list[str] | None, setting("redirect-to", "A HOST[:PORT] to which the origin may redirect. Repeatable.")
]

_SECURITY = {"rich_help_panel": "Security"}


def credential_options(
    token_file: Annotated[
        Path | None,
        setting("token-file", "A file with the token to present; else NEARCOPY_TOKEN.", **_SECURITY),
    ] = None,
    tls_ca: Annotated[
        Path | None, setting("tls-ca", "The certificate authority to trust.", **_SECURITY)
    ] = None,
    tls_cert: Annotated[Path | None, setting("tls-cert", "The certificate to present.", **_SECURITY)] = None,
    tls_key: Annotated[Path | None, setting("tls-key", "That certificate's key.", **_SECURITY)] = None,
    insecure: Annotated[
        bool, setting("insecure", "Go beyond loopback without credentials.", **_SECURITY)
    ] = False,
) -> "Credentials":
    from nearcopy.fleet.security.access import Credentials

    # There is no flag for the token itself, because every user of a machine can read flags.
    token = None if token_file else os.environ.get("NEARCOPY_TOKEN", "").strip() or None
    return Credentials(
        token=token,
        token_file=token_file,
        tls_ca=tls_ca,
        tls_cert=tls_cert,
        tls_key=tls_key,
        insecure=insecure,
    )


@composed(credentials=credential_options)
def gate_options(
    credentials: "Credentials",
    tokens: Annotated[Path | None, setting("tokens", "A YAML file of accepted tokens.", **_SECURITY)] = None,
    mutual_tls: Annotated[
        bool, setting("mutual-tls", "Require a certificate of callers.", **_SECURITY)
    ] = False,
) -> "Gate":
    from nearcopy.fleet.security.access import Gate

    return Gate(credentials, tokens, mutual_tls)
