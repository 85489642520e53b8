"""The settings under which a command runs. All of them are undone when it ends."""

import contextlib
import os
import warnings
from collections.abc import Iterator
from typing import Any

import platformdirs


@contextlib.contextmanager
def configured() -> Iterator[None]:
    """Compute in float64, keep compiled code between runs, and leave warnings to the output."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    settings = _cache_settings()
    before = {name: getattr(jax.config, name) for name in settings}

    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()

    with warnings.catch_warnings(), jax.enable_x64(True):
        # Every result also stores its sentences, and the output has each of them once.
        warnings.filterwarnings("ignore", category=UserWarning, module=r"rpurn_jax\.")
        # A cache that is read-only, full or damaged costs only time.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
        apply(settings)
        try:
            yield
        finally:
            apply(before)


def _cache_settings() -> dict[str, Any]:
    """Return the settings of JAX's compilation cache that the user has not chosen."""
    # A fit is many short compilations, and by default JAX keeps only the long ones.
    settings: dict[str, Any] = {"jax_persistent_cache_min_compile_time_secs": 0}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):
            folder = platformdirs.user_cache_path("rpurn", appauthor=False)
            folder.mkdir(0o700, parents=True, exist_ok=True)
            settings["jax_compilation_cache_dir"] = str(folder)
    return {name: value for name, value in settings.items() if name.upper() not in os.environ}
