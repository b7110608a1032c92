"""Finding the control groups that limit this process, in version 1 or 2. Linux only."""

from collections.abc import Iterator
from pathlib import Path


def folders(controller: str, root: Path = Path("/")) -> Iterator[Path]:
    """The folder of this process's cgroup and of each one above it, since any of them can set a limit.

    Some may not exist: a container often has its own cgroup mounted at the top, under a name from outside.
    """
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers:  # version 2 has one tree for all
            mount = root / "sys/fs/cgroup"
        elif controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / controller
            if not mount.exists():  # controllers that share a tree may lack links of their own
                mount = mount.with_name(controllers)
        else:
            continue
        group = Path(name.lstrip("/"))
        for ancestor in (group, *group.parents):
            yield mount / ancestor
