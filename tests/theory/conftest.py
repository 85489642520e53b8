import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation(request):
    """Optimising a program costs more than it saves, unless the test runs a simulation."""
    name = "jax_disable_most_optimizations"
    before = jax.config.values[name]
    jax.config.update(name, "simulation" not in request.node.name)
    yield
    jax.config.update(name, before)
