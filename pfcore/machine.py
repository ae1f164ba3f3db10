"""What this machine has."""

from pathlib import Path


def machine_memory() -> int:
    """The memory of this machine, or of its container if that is less."""
    import psutil

    sizes = [psutil.virtual_memory().total]
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            sizes.append(int(Path(limit).read_text()))
        except (OSError, ValueError):  # no container, or "max"
            continue
    return int(min(sizes))


def format_bytes(size: float) -> str:
    """A size in decimal units, to three figures."""
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"
