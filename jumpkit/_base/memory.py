"""How much memory this process may use."""

import contextlib
import ctypes
import mmap
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_FOR_LIBRARIES = 1 << 29  # Bytes: about what NumPy, LLVM and Numba map.


def usable_memory() -> int:
    """In bytes: the least of the machine's memory, the cgroups' caps, and what `ulimit` leaves."""
    return min([_physical(), *cgroup_caps(Path("/")), *_left_by_ulimit()])


def _physical() -> int:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which begins with its own size.
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return int(status[1])
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def cgroup_caps(root: Path) -> Iterator[int]:
    """The caps on this process's cgroup and on those above it, where Slurm sets them.

    A container may be told a path that it cannot see. Its own group is then the topmost.
    """
    for line in _read(root / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:  # Version 2.
            mount, names = "", ["memory.max", "memory.high"]
        elif "memory" in controllers.split(","):
            mount, names = controllers, ["memory.limit_in_bytes"]
        else:
            continue
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            texts = (_read(root / "sys/fs/cgroup" / mount / folder / name) for name in names)
            yield from (int(text) for text in texts if text.isdigit())


def _left_by_ulimit() -> Iterator[int]:
    """These caps count address space, of which libraries take much, now and when they load."""
    if sys.platform != "win32":
        import resource

        pages = _read(Path("/proc/self/statm")).split()
        for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
            cap, taken = resource.getrlimit(kind)[0], int(pages[column]) if pages else 0
            if cap != resource.RLIM_INFINITY:
                left = max(cap - taken * mmap.PAGESIZE, 0)
                yield max(left - _FOR_LIBRARIES, left // 2)


def _read(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace").strip()
    return ""
