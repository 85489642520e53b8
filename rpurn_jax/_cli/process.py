"""The settings under which a command runs. All of them are undone when it ends."""

import contextlib
import functools
import glob
import os
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import platformdirs

from rpurn_jax._warnings import RpurnWarning

_UNREADABLE = "Error reading persistent compilation cache entry for '(.*?)'"


@contextlib.contextmanager
def configured() -> Iterator[None]:
    """Compute in float64, keep compiled code between runs, and leave warnings to the output."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    # Chains in threads then compute side by side, and do not queue for the device.
    settings = {"jax_cpu_enable_async_dispatch": False, **_cache_settings()}
    settings = {name: value for name, value in settings.items() if name.upper() not in os.environ}
    before = {name: jax.config.values[name] for name in settings}

    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()

    with warnings.catch_warnings(), jax.enable_x64(True):
        # Every result also stores its sentences, and the output has each of them once.
        warnings.simplefilter("ignore", RpurnWarning)
        # A cache that is read-only, full or damaged costs only time.
        warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = functools.partial(
            _mend_or_show, settings.get("jax_compilation_cache_dir"), warnings.showwarning
        )
        apply(settings)
        try:
            yield
        finally:
            apply(before)


def _mend_or_show(folder: str | None, show: Callable, message: Any, *rest: Any) -> None:
    """Delete from our own cache an entry that was cut short, since JAX never overwrites one."""
    if not (unreadable := re.match(_UNREADABLE, str(message))):
        show(message, *rest)
        return
    for entry in Path(folder).glob(f"{glob.escape(unreadable[1])}-*") if folder else ():
        with contextlib.suppress(OSError):
            entry.unlink()


def _cache_settings() -> dict[str, Any]:
    """Return the settings of JAX's compilation cache."""
    # A fit is many short compilations, and by default JAX keeps only the long ones.
    settings: dict[str, Any] = {"jax_persistent_cache_min_compile_time_secs": 0}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):
            folder = platformdirs.user_cache_path("rpurn", appauthor=False)
            folder.mkdir(0o700, parents=True, exist_ok=True)
            settings["jax_compilation_cache_dir"] = str(folder)
    return settings
