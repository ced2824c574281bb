"""Builds and runs the Dockerfiles as they are, with no Docker engine and no registry.

The base image is a stand-in: a minimal Debian with its Python, tagged with the real base's name in
a store of its own. pip inside it installs from wheels that were downloaded outside.
"""

import json
import re
import sys
import tomllib

from tests.support import ROOT, run, succeed

PYTHON_VERSION = "3.11"  # that of Debian bookworm
PLATFORMS = [f"manylinux_2_{minor}_x86_64" for minor in range(5, 37)]
PLATFORMS += [f"manylinux{year}_x86_64" for year in (1, 2010, 2014)]


class Buildah:
    def __init__(self, folder):
        self.wheels = folder / "wheels"
        store = "--root", folder / "store", "--runroot", folder / "run", "--storage-driver", "vfs"
        self._command = "buildah", *store
        tree = folder / "base.tar"
        succeed("mmdebstrap", "--variant=minbase", "--include=python3-venv", "bookworm", tree)
        container = self("from", "scratch")
        self("add", container, tree, "/")
        settings = (
            "PATH=/usr/sbin:/usr/bin",
            "LANG=C.UTF-8",
            "PIP_NO_INDEX=1",
            "PIP_FIND_LINKS=/mnt",
        )
        self("config", *(f"--env={each}" for each in settings), container)
        base = re.search(r"^FROM (\S+)", (ROOT / "docker/Dockerfile").read_text(), re.MULTILINE)[1]
        self("commit", "--rm", container, base)

    def __call__(self, *arguments):
        return succeed(*self._command, *arguments, timeout=1800).stdout.strip()

    def build(self, checkout, arguments, extras):
        """From the arguments of `docker build`. Gives a container of the image."""
        self._download(extras)
        options = "--isolation=chroot", "--pull-never", f"--volume={self.wheels}:/mnt:ro"
        succeed(*self._command, "build", *options, *arguments, cwd=checkout, timeout=1800)
        name = arguments[arguments.index("-t") + 1]
        return Container(self._command, self("from", "--pull-never", name), name)

    def _download(self, extras):
        settings = tomllib.loads((ROOT / "pyproject.toml").read_text())
        project = settings["project"]
        wanted = [*settings["build-system"]["requires"], *project["dependencies"]]
        wanted += (each for extra in extras for each in project["optional-dependencies"][extra])
        target = f"--python-version={PYTHON_VERSION}", *(f"--platform={p}" for p in PLATFORMS)
        pip = sys.executable, "-m", "pip", "download", "--only-binary=:all:", *target
        succeed(*pip, "-c", ROOT / "docker/constraints.txt", "-d", self.wheels, *wanted)


class Container:
    def __init__(self, buildah, name, image):
        self._buildah, self.name, self.image = buildah, name, image
        found = json.loads(succeed(*buildah, "inspect", "--type=image", image).stdout)
        self.settings = found["OCIv1"]["config"]

    def command(self, *arguments, options=()):
        """As `docker run OPTIONS IMAGE ARGUMENTS`: through the entry point, as the image's user."""
        start = *self._buildah, "run", "--isolation=chroot", *options, self.name, "--"
        return [str(word) for word in (*start, *self.settings["Entrypoint"], *arguments)]

    def run(self, *arguments, options=()):
        done = run(*self.command(*arguments, options=options))
        assert done.returncode == 0, done.stdout + done.stderr
        return done
