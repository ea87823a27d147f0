"""Settings that hold for the whole process."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from jumpkit._base.memory import usable_memory


def _cache_folder() -> Path:
    if chosen := os.environ.get("JUMPKIT_CACHE_DIR"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "jumpkit"


@dataclass(slots=True)
class Settings:
    """Change these through `jumpkit.settings`.

    Attributes:
        memory_limit: The most bytes of output that one run or ensemble may hold. At first it is a
            quarter of what this process may use.
        cache_dir: Where the compiled engine is kept. `JUMPKIT_CACHE_DIR` sets its first value.
    """

    memory_limit: int = field(default_factory=lambda: usable_memory() // 4)
    cache_dir: Path = field(default_factory=_cache_folder)


settings = Settings()
