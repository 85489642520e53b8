"""The promises of the package as a whole."""

import ast
import dataclasses
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import rpurn_jax as rp
from rpurn_jax._core.urn import UrnBase

LAYERS = [
    "_version", "_errors", "_display", "_files", "_progress", "_warnings", "_core", "theory",
    "_sensitivity", "_data", "_read", "_sampling", "_model", "_mle", "_fit", "_prediction",
    "_checks", "_chi2", "plot", "_report", "_cli", "__init__", "__main__",
]  # fmt: skip


def signature(name, function):
    bare = [x.replace(annotation=x.empty) for x in inspect.signature(function).parameters.values()]
    return f"{name}{inspect.Signature(bare)}"


def public_api(module=rp, prefix=""):
    for name in sorted(module.__all__):
        item, path = getattr(module, name), prefix + name
        if inspect.ismodule(item):
            yield from public_api(item, f"{path}.")
        elif inspect.isclass(item) and issubclass(item, Warning):
            yield f"{path}({item.__base__.__name__})"
        elif not inspect.isclass(item):
            yield signature(path, item)
        else:
            # Results are returned and not built, so their constructors are not promised.
            if name in ("Urn", "MultiscaleUrn", "RescaledPolya"):
                yield signature(path, item.__init__)
            fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
            inherited = vars(UrnBase) if issubclass(item, UrnBase) else ()
            for member in sorted({*vars(item), *inherited, *(x.name for x in fields)}):
                if not member.startswith(("_", "tree_", "pytree_")):
                    value = getattr(item, member, None)
                    is_method = inspect.isfunction(value) or inspect.ismethod(value)
                    yield signature(f"{path}.{member}", value) if is_method else f"{path}.{member}"


def test_public_names_and_signatures_are_as_pinned():
    assert list(public_api()) == Path(__file__).with_name("public_api.txt").read_text().splitlines()


def test_every_public_name_is_in_the_reference():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text("utf-8")
    names = {*rp.__all__} - {"plot", "theory"}
    names |= {f"{x}.{name}" for x in ("plot", "theory") for name in getattr(rp, x).__all__}
    assert set(re.findall(r"^   ([\w.]+)$", page, re.MULTILINE)) == names


def test_imports_run_one_way():
    package = Path(rp.__file__).parent
    for path in package.rglob("*.py"):
        rank = LAYERS.index(path.relative_to(package).parts[0].removesuffix(".py"))
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("rpurn_jax"):
                layers = node.module.split(".")[1:2] or [x.name for x in node.names]
                layers = [x if x in LAYERS else "plot" for x in layers]  # any public name
                assert all(LAYERS.index(x) <= rank for x in layers), (path, node.module)
            elif isinstance(node, ast.Import) and "rpurn_jax" in [x.name for x in node.names]:
                assert rank >= LAYERS.index("_report"), path


def test_the_samplers_know_nothing_of_urns():
    for path in (Path(rp.__file__).parent / "_sampling").glob("*.py"):
        text = path.read_text("utf-8").split('"""', 2)[2]
        assert not re.findall(r"\b(?:urn|alpha|beta|p0|b0|_data|_core\.(?!randomness))\b", text), (
            path
        )


def test_numpyro_is_entered_by_its_top_module():
    # ArviZ 1.3 leaves NumPyro to load lazily. If a submodule's import then sets that off, the
    # submodule is loaded twice, and NumPyro breaks for the rest of the process.
    for path in Path(rp.__file__).parent.rglob("*.py"):
        assert not re.findall(r"(?:from|import) numpyro\.", path.read_text("utf-8")), path


@pytest.mark.slow
def test_numpyro_is_whole_if_arviz_came_first():
    script = """
import arviz
import rpurn_jax as rp
rp.fit_mle, rp.chi2_test, rp.RescaledPolya
import numpyro
numpyro.handlers.seed(lambda: numpyro.factor("x", 0.0), 0)()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_importing_changes_nothing_and_loads_little():
    script = """
import sys
import rpurn_jax as rp
assert "jax" not in sys.modules
import jax
settings = dict(jax.config.values)
for name in set(rp.__all__) - {"plot"}:
    getattr(rp, name)
rp.Urn(1, 0.5, [1, 2])
assert {name: jax.config.values[name] for name in settings} == settings
assert not {"arviz", "matplotlib"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 5)  # refused once a backend has started
print(jax.device_count("cpu"))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "5\n"
