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


@pytest.fixture(scope="module")
def imports():
    """Each (importer, imported) pair of modules, as tuples of names, wherever the statement stands.

    The package's own are given without its name, so its top module is ("__init__",).
    """
    package, pairs = Path(rp.__file__).parent, set()
    modules = {
        path.relative_to(package).with_suffix("").parts: path for path in package.rglob("*.py")
    }

    def own(parts):
        return next((x for x in (parts, (*parts, "__init__")) if x in modules), None)

    for importer, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                targets = [(x.name, "") for x in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                targets = [(node.module, x.name) for x in node.names]
            else:
                continue
            for module, name in targets:
                top, *parts = module.split(".")
                if top == "rpurn_jax":
                    pairs.add((importer, own((*parts, name)) or own(tuple(parts))))
                else:
                    pairs.add((importer, (top, *parts)))
    return pairs


def test_imports_run_one_way(imports):
    # The top module loads its names lazily, so the command and its report may use them.
    rank = {name: i for i, name in enumerate(LAYERS)}
    needed = rank | {"__init__": rank["_report"]}
    assert {importer[0] for importer, _ in imports} <= set(LAYERS)
    assert not [(a, b) for a, b in imports if b[0] in LAYERS and needed[b[0]] > rank[a[0]]]


def test_the_samplers_know_nothing_of_urns(imports):
    allowed = {"_sampling", *LAYERS[: LAYERS.index("_core")]}
    used = {b for a, b in imports if a[0] == "_sampling" and b[0] in LAYERS}
    assert used
    assert {x for x in used if x[0] not in allowed} <= {("_core", "randomness")}


def test_the_model_knows_nothing_of_sampling(imports):
    used = {b[0] for a, b in imports if a[0] == "_model"}
    assert "_core" in used
    assert "_sampling" not in used


def test_numpyro_is_entered_by_its_top_module(imports):
    # ArviZ 1.3 leaves NumPyro to load lazily. If a submodule's import then sets that off, the
    # submodule is loaded twice, and NumPyro breaks for the rest of the process.
    assert {b for _, b in imports if b[0] == "numpyro"} == {("numpyro",)}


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
