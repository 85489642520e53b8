"""Strict settings for every test."""

import gc
import importlib.metadata
import os
import platform
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
# Each worker has one core. Idle BLAS threads spin, and make the other workers three times slower.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Most of the tests' time is compilation, which workers, subprocesses and later runs thus share.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", os.path.abspath(".pytest_cache/jax"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# LLVM's level 1 compiles a fifth faster or more, and its code is as quick. Level 0 slows the fits.
os.environ["XLA_FLAGS"] = f"--xla_backend_optimization_level=1 {os.environ.get('XLA_FLAGS', '')}"
# At that level, the compiler of JAX 0.10 aborts on one instruction of AVX-512.
if importlib.metadata.version("jaxlib").startswith("0.10.") and platform.machine() == "x86_64":
    os.environ["XLA_FLAGS"] += " --xla_cpu_max_isa=AVX2"

import hypothesis
import jax
import numpy as np
import pytest

import rpurn_jax as rp

jax.config.update("jax_num_cpu_devices", 3)
# Handing work to a second thread only costs time when every core is busy.
jax.config.update("jax_cpu_enable_async_dispatch", False)
jax.config.update("jax_numpy_rank_promotion", "raise")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    # On a day's first import ArviZ 0.23 writes a file, for which the workers would race.
    if getattr(config.option, "numprocesses", None):
        importlib.import_module("arviz")


def pytest_collection_modifyitems(items):
    # `compilations` empties JAX's caches, which costs least before anything has filled them.
    items.sort(key=lambda item: "compilations" not in item.fixturenames)


def pytest_collection_finish():
    # Tracing makes many objects, and each full collection would walk every imported module again.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="module")
def _room_for_compiled_code():
    """Each kernel holds memory maps. Linux allows a process 65,530, and past that XLA crashes."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def data():
    """Four labelled clusters of unequal lengths, drawn from one urn."""
    urn = rp.Urn(0.6, 0.7, [0.5, 0.3, 0.2])
    draws = np.asarray(rp.simulate(jax.random.key(3), urn, 500, 4))
    labels = np.array(["bad", "fair", "good"])
    lengths = {"north": 500, "east": 300, "south": 450, "west": 250}
    return rp.Sequences.from_arrays(
        {name: labels[path[:n]] for (name, n), path in zip(lengths.items(), draws, strict=True)}
    )


@pytest.fixture(scope="session")
def complete_fit(data):
    return rp.fit(data)


@pytest.fixture(scope="session")
def partial_fit(data):
    return rp.fit(data, "partial")


@pytest.fixture
def compilations(request, data):
    """A list that gains an entry whenever JAX compiles, or loads code from the cache on disk.

    Whatever ran earlier, only the code of the fits that the test asks for is compiled already.
    """
    poolings = [x for x in ("complete", "partial") if f"{x}_fit" in request.fixturenames]
    jax.clear_caches()
    for pooling in poolings:
        rp.fit(data, pooling)
    events = []

    def note(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield events
    jax.monitoring.unregister_event_duration_listener(note)
