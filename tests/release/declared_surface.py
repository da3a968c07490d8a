"""The part of the surface that the code declares: Python names, commands, flags and variables."""

import ast
import inspect
import pkgutil
import textwrap
from contextlib import suppress
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import typer

from nearcopy.cli.main import build_app
from tests.release.surface import REQUIRED

PACKAGES = ("nearcopy", "nearcopy_coordinator", "nearcopy_agent")
_PROTOCOLS = {
    f"__{name}__"
    for name in ("aenter", "aexit", "aiter", "call", "contains", "enter", "exit", "getitem", "iter", "len")
}


def public_names():
    """Each public object by its full name. A package is public if it has ``__all__``."""
    modules = pkgutil.walk_packages(find_spec("nearcopy").submodule_search_locations, "nearcopy.")
    packages = map(import_module, ["nearcopy", *(module.name for module in modules if module.ispkg)])
    return {
        f"{package.__name__}.{name}": getattr(package, name)
        for package in packages
        for name in getattr(package, "__all__", ())
    }


def syntax_trees():
    """The parsed source of each module of the three packages, by its path. Generated stubs are left out."""
    for package in PACKAGES:
        for path in sorted(Path(find_spec(package).origin).parent.rglob("*.py")):
            if "_pb2" not in path.name:
                yield path, ast.parse(path.read_text())


def python_surface(names):
    surface = {}
    for name, value in names.items():
        if inspect.isclass(value):
            surface |= _class(f"python {name}", value, list(names.values()))
        elif inspect.isroutine(value):
            surface |= _function(f"python {name}", value)
        else:
            surface[f"python {name}"] = []
    return surface


def _class(item, cls, public):
    bases = [base for base in cls.__mro__[1:-1] if base in public or base.__module__ == "builtins"]
    surface = {item: ["class", *(f"extends {base.__name__}" for base in bases)]}
    if issubclass(cls, tuple):  # One more field would break `node, url, latency = holder`.
        surface[item].append(f"unpacks into {len(cls._fields)}")
    with suppress(ValueError):  # An exception that keeps the built-in constructor has no signature.
        surface |= _parameters(item, inspect.signature(cls).parameters.values())
    for name in _member_names(cls):
        member = inspect.getattr_static(cls, name, None)
        if isinstance(member, classmethod | staticmethod):
            surface |= _function(f"{item}.{name}", getattr(cls, name), "on the class")
        elif inspect.isfunction(member):
            surface |= _function(f"{item}.{name}", member.__get__(cls))
        else:
            surface[f"{item}.{name}"] = ["attribute"]
    return surface


def _member_names(cls):
    names = set()
    for base in cls.__mro__:
        if base.__module__.partition(".")[0] not in ("builtins", "typing", "abc"):
            names |= {*vars(base), *inspect.get_annotations(base), *_assigned_to_self(base)}
    return {name for name in names if not name.startswith("_") or name in _PROTOCOLS}


def _assigned_to_self(cls):
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(cls)))
    except (OSError, TypeError):  # A class that is made at run time has no source.
        return set()
    stores = (n for n in ast.walk(tree) if isinstance(n, ast.Attribute) and isinstance(n.ctx, ast.Store))
    return {node.attr for node in stores if ast.unparse(node.value) == "self"}


def _function(item, function, *traits):
    surface = {item: ["awaited" if inspect.iscoroutinefunction(function) else "called", *traits]}
    if item.endswith("__"):  # Python itself passes these their arguments.
        return surface
    return surface | _parameters(item, inspect.signature(function).parameters.values())


def _parameters(owner, parameters):
    surface = {}
    for position, parameter in enumerate(parameters, 1):
        name, traits = {
            parameter.POSITIONAL_ONLY: (parameter.name, [f"position {position}"]),
            parameter.POSITIONAL_OR_KEYWORD: (parameter.name, [f"position {position}", "keyword"]),
            parameter.KEYWORD_ONLY: (parameter.name, ["keyword"]),
            parameter.VAR_POSITIONAL: ("*", []),
            parameter.VAR_KEYWORD: ("**", []),
        }[parameter.kind]
        required = traits and parameter.default is parameter.empty
        surface[f"{owner} {name}"] = [*traits, REQUIRED] if required else traits
    return surface


def command_surface():
    surface = _command("command nearcopy", typer.main.get_command(build_app()))
    for _, tree in syntax_trees():  # These variables belong to no flag.
        for node in ast.walk(tree):
            text = node.value if isinstance(node, ast.Constant) and isinstance(node.value, str) else ""
            if text.removeprefix("NEARCOPY_") not in ("", text) and text.isidentifier():
                surface[f"variable {text}"] = []
    return surface


def _command(item, command):
    subcommands = getattr(command, "commands", {})
    surface = {item: ["runs"] if not subcommands or command.invoke_without_command else []}
    arguments = [parameter for parameter in command.params if parameter.param_type_name == "argument"]
    for position, argument in enumerate(arguments, 1):  # No caller types an argument's name.
        surface[f"{item} argument-{position}"] = _traits(argument)
    for option in command.params:
        if option not in arguments and not option.hidden:
            for flag in (*option.opts, *option.secondary_opts):
                surface[f"{item} {flag}"] = [
                    "switch" if option.is_flag else "takes a value",
                    *_traits(option),
                ]
    for name, subcommand in subcommands.items():
        surface |= _command(f"{item} {name}", subcommand)
    return surface


def _traits(parameter):
    choices = parameter.type_descriptor.choices or ()
    traits = [f"accepts {getattr(choice, 'value', choice)}" for choice in choices]
    if parameter.multiple or parameter.nargs == -1:
        traits.append("repeats")
    variables = [parameter.envvar] if isinstance(parameter.envvar, str) else parameter.envvar or ()
    traits += [f"set by {variable}" for variable in variables]
    return [*traits, REQUIRED] if parameter.required else traits
