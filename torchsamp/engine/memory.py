"""How much memory this process may still take."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

#: For each version of cgroups: its folder, the files with the limit and the use, and the file cache in memory.stat.
_CGROUPS = {
    2: ("", "memory.max", "memory.current", ("inactive_file", "active_file")),
    1: ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", ("total_inactive_file", "total_active_file")),
}


def available_memory(root: Path = Path("/")) -> int:
    """In bytes: the least that the machine, the limits of the process and its cgroups leave.

    It changes from moment to moment, so it may refuse a run but must not shape one.

    Args:
        root: the folder that holds ``proc`` and ``sys``.
    """
    return max(0, min([sys.maxsize, *_of_machine(root), *_under_limits(root), *_in_cgroups(root)]))


def _of_machine(root: Path) -> Iterator[int]:
    if (kibibytes := _numbers(root / "proc/meminfo").get("MemAvailable")) is not None:
        yield 1024 * kibibytes
    elif hasattr(os, "sysconf"):
        yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _under_limits(root: Path) -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    kibibytes = _numbers(root / "proc/self/status")
    for kind, use in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield limit - 1024 * kibibytes.get(use, 0)


def _in_cgroups(root: Path) -> Iterator[int]:
    for controllers, name in re.findall(r"^\d+:([^:]*):/(.*)$", _text(root / "proc/self/cgroup"), re.MULTILINE):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, limit_file, use_file, caches = _CGROUPS[1 if controllers else 2]
        # A batch system limits the job, some levels above the process, and a container sees its own group as the top.
        for group in (Path(name), *Path(name).parents):
            folder = root / "sys/fs/cgroup" / mount / group
            limit, use = (_text(folder / file).strip() for file in (limit_file, use_file))
            if limit.isdecimal():
                statistics = _numbers(folder / "memory.stat")
                reclaimable = sum(statistics.get(cache, 0) for cache in caches)
                yield int(limit) - max(0, int(use or 0) - reclaimable)


def _numbers(path: Path) -> dict[str, int]:
    return {name: int(value) for name, value in re.findall(r"^(\w+):?\s+(\d+)", _text(path), re.MULTILINE)}


def _text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace")
    return ""
