"""The processor time that Linux's control groups allow this process.

`docker run --cpus`, Kubernetes and systemd all limit time, and leave every core on view.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def cpu_quota(process: Path = Path("/proc/self")) -> float:
    """In cores, or infinity. A group's limit binds all those below it, so the least one counts."""
    try:
        groups = (process / "cgroup").read_text(errors="surrogateescape")
        mounts = (process / "mountinfo").read_text(errors="surrogateescape")
    except OSError:
        return math.inf
    return min(map(_quota_of, _folders(groups, mounts)), default=math.inf)


def _folders(groups: str, mounts: str) -> Iterator[Path]:
    """Those of this process's groups, and of as many of their ancestors as are mounted."""
    group_by_filesystem = _groups(groups)
    for line in mounts.splitlines():
        place, _, details = (part.split(" ") for part in line.partition(" - "))
        filesystem = details[0]
        options = details[-1].split(",")
        if filesystem not in group_by_filesystem:
            continue
        if filesystem == "cgroup" and "cpu" not in options:
            continue
        group = group_by_filesystem[filesystem]
        root, mount_point = map(_unescaped, place[3:5])
        # A container may be told its group's name on the host, and have only that group mounted.
        is_below_root = group.is_relative_to(root) and ".." not in group.parts
        below = group.relative_to(root) if is_below_root else PurePosixPath()
        for ancestor in below, *below.parents:
            yield Path(mount_point, ancestor)


def _groups(listing: str) -> dict[str, PurePosixPath]:
    """The group that limits processor time, under version 1's filesystem and under version 2's."""
    groups = {}
    for controllers, group in re.findall(r"^\d+:([^:]*):(.*)$", listing, re.MULTILINE):
        if not controllers:
            groups["cgroup2"] = PurePosixPath(group)
        elif "cpu" in controllers.split(","):
            groups["cgroup"] = PurePosixPath(group)
    return groups


def _unescaped(path: str) -> str:
    """The kernel writes a space or a backslash in octal."""
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), path)


def _quota_of(folder: Path) -> float:
    """For no limit, version 2 writes "max" and version 1 writes -1."""
    for files in ["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]:
        try:
            quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
        except (OSError, ValueError):
            continue
        if quota > 0 and period > 0:
            return quota / period
    return math.inf
