"""Does for a test host what systemd would: credentials, folders, variables and command lines.

It confines nothing. Absolute paths move into a folder of the host's own.
"""

import os
import shutil
import sys
from pathlib import Path

from nearcopy.cluster.startup import private_environment
from scripts.check_deploy import ROOT
from scripts.check_deploy_launches import assignments, logical_lines, read_unit, unit_command, unit_variables

UNITS = ROOT / "deploy/systemd"


class Machine:
    """``settings`` stand for the machine's nearcopy.env."""

    def __init__(self, host, folder, etc, **settings):
        self.host, self._folder, self._etc = host, folder / host.name, etc
        self.settings = settings | {"NUMBA_CACHE_DIR": os.environ["NUMBA_CACHE_DIR"], "PYTHONUNBUFFERED": "1"}

    def log(self, name):
        return self._folder / f"{name}.log"

    def start(self, name, *drop_ins):
        template, at, instance = name.partition("@")
        places = {
            "/opt/nearcopy/bin": Path(sys.executable).parent,
            "/etc/nearcopy": self._etc,
            "%S": self._folder / "s",
            "%C": self._folder / "c",
            "%d": self._folder / name,
            "%i": instance,
        }
        unit = read_unit(UNITS, f"{template}{at}.service", *drop_ins)
        for values in unit.values():
            for old, new in places.items():
                values[:] = [value.replace(old, str(new)) for value in values]

        places["%d"].mkdir(parents=True, exist_ok=True)
        for credential in unit["LoadCredential"]:
            file, _, source = credential.partition(":")
            shutil.copy(source, places["%d"] / file)
        for key, specifier in (("StateDirectory", "%S"), ("CacheDirectory", "%C")):
            for directory in unit[key]:
                (places[specifier] / directory).mkdir(parents=True, exist_ok=True)
        variables = unit_variables(unit)
        for file in unit["EnvironmentFile"]:
            if (path := Path(file.removeprefix("-"))).name == "nearcopy.env":
                variables |= self.settings
            elif path.exists():
                variables |= assignments(logical_lines(path.read_text()))
        for line in unit["ExecStartPre"]:
            self.host.run(*unit_command(line, variables), environment=variables)
        command = unit_command(*unit["ExecStart"], variables)
        if Path(command[0]).name == "ray":
            self._require_recipe(variables)
        return self.host.start(*command, log=self.log(name), environment=variables)

    def _require_recipe(self, variables):
        """A unit that has lost the recipe is not started."""
        home, recipe = Path(variables["HOME"]), private_environment(self._folder)
        assert home.is_relative_to(self._folder)
        assert (home / "ray_bootstrap_config.yaml").read_text() == "{}\n"
        assert all(variables[name] == value for name, value in recipe.items() if name.startswith("RAY_"))
