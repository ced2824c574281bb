"""Python for Windows, from conda-forge, run under Wine."""

import os
import subprocess
import sys

from tests.support import run, succeed

_VERSION = "3.11"
# Later versions of Typer need pydantic, whose library asks for more than Wine 8 has.
_ALSO = "typer==0.26.*", "colorama", "tzdata"  # pip would judge the last two by this system


class Wine:
    def __init__(self, folder):
        self.home = folder / "python"
        self.packages = self.home / "Lib/site-packages"
        # NumPy needs parts of the C library that Wine's lacks, so Python's own copy is preferred.
        own = {"WINEDLLOVERRIDES": "ucrtbase=n,b", "WINEDEBUG": "-all", "PYTHONPATH": ""}
        self.environment = os.environ | own | {"WINEPREFIX": str(folder / "prefix")}
        self.environment.pop("PYTHONDONTWRITEBYTECODE", None)
        channel = "--platform=win-64", "--override-channels", "--channel=conda-forge"
        succeed("micromamba", "create", "-y", "-p", self.home, *channel, f"python={_VERSION}")
        # Wine's server would hold a pipe open, so it is started first, with none.
        (folder / "prefix").mkdir()
        quiet = {"env": self.environment, "stdout": subprocess.DEVNULL, "stderr": subprocess.STDOUT}
        for command in ["wineserver", "--persistent"], ["winecfg", "-v", "win10"]:
            subprocess.run(command, check=True, **quiet)

    def close(self):
        run("wineserver", "--kill", env=self.environment)

    def pip(self, command, *arguments):
        """This system's, choosing for Windows."""
        target = "--platform=win_amd64", f"--python-version={_VERSION}", "--only-binary=:all:"
        succeed(sys.executable, "-m", "pip", command, *target, *arguments)

    def install(self, wheel):
        self.pip("install", "--no-compile", "--target", self.packages, wheel, *_ALSO)

    def command(self, *arguments):
        return ["wine", str(self.home / "python.exe"), *map(str, arguments)]

    def python(self, *arguments, cwd, **variables):
        """Its pipes have Windows' own code page."""
        options = {"stdin": subprocess.DEVNULL, "encoding": "cp1252", "errors": "replace"}
        done = run(*self.command(*arguments), cwd=cwd, env=self.environment | variables, **options)
        assert "Traceback" not in done.stderr, done.stderr
        return done
