import errno
import gc
import io
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import platformdirs
import pytest

import rpurn_jax as rp
from rpurn_jax._cli import main
from rpurn_jax._cli.failures import exit_status, stoppable
from rpurn_jax._cli.process import configured


def python(*arguments):
    environment = os.environ | {"PYTHONPATH": str(Path(rp.__file__).parents[1])}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, *arguments], env=environment, **pipes)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    folder = tmp_path / "cache" / "rpurn"
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS")
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda *_, **__: folder)
    return folder


def compile_something():
    return jax.jit(lambda x: x * 3 + 1)(0.5)


def test_help_imports_nothing_heavy():
    with python("-X", "importtime", "-m", "rpurn_jax", "analyze", "--help") as process:
        out, err = process.communicate()
    imported = {line.split("|")[-1].strip() for line in err.decode().splitlines()}
    assert b"examples:" in out
    assert "argparse" in imported
    assert not imported & {"jax", "numpy", "pandas", "matplotlib"}


@pytest.mark.slow
def test_a_closed_pipe_ends_quietly():
    line = "-m rpurn_jax simulate --alpha 1 --beta .5 --b0 1,1 --steps 1e5"
    with python(*line.split()) as process:
        assert process.stdout.readline() == b"cluster,step,category\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="Windows has no SIGTERM to catch.")
def test_the_answer_comes_down_a_pipe_before_the_fit_and_outlasts_sigterm():
    script = """
import sys, time, rpurn_jax as rp
from rpurn_jax._cli import main
def endless(*_, **__):
    print("matplotlib" in sys.modules, "arviz" in sys.modules, file=sys.stderr, flush=True)
    time.sleep(600)
rp.fit = endless
sys.exit(main())
"""
    with python("-c", script, "analyze", "data.csv", "--report", "out.html") as process:
        assert process.stderr.readline() == b"False False\n"
        os.set_blocking(process.stdout.fileno(), False)
        early = process.stdout.read()
        process.terminate()
        assert process.wait() == 143
        assert b"The fit was interrupted by SIGTERM" in process.stderr.read()
    assert b"percentage points" in early
    assert "interrupted by SIGTERM" in Path("out.html").read_text("utf-8")


def test_one_request_to_stop_that_comes_twice_stops_once():
    before = signal.getsignal(signal.SIGTERM)
    with stoppable():
        with pytest.raises(KeyboardInterrupt) as stop:
            signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
    assert exit_status(stop.value) == 143
    assert signal.getsignal(signal.SIGTERM) == before


def test_a_signal_is_not_lost_inside_the_garbage_collector():
    def callback(*_):
        gc.callbacks.remove(callback)
        signal.raise_signal(signal.SIGTERM)

    def work():
        gc.callbacks.append(callback)
        gc.collect(0)
        for _ in range(3000):
            time.sleep(0.01)

    with stoppable(), pytest.raises(KeyboardInterrupt) as stop:
        work()
    assert exit_status(stop.value) == 143


def test_a_closed_pipe_on_windows_ends_quietly(monkeypatch, capsys):
    class Closed(io.RawIOBase):
        def writable(self):
            return True

        def write(self, _):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(Closed(), write_through=True))
    for line in (
        "test counts.csv --counts --lam 2",
        "simulate --alpha 1 --beta .5 --b0 1,1 --steps 9",
    ):
        assert (main(line.split()), capsys.readouterr().err) == (141, "")


@pytest.mark.parametrize("share", [0, 0.5, 0.99])
def test_a_truncated_entry_is_survived_and_written_again(cache, share):
    with configured():
        compile_something()
    (entry,) = cache.glob("*-cache")
    short = entry.read_bytes()[: int(share * entry.stat().st_size)]
    entry.write_bytes(short)
    for _ in range(2):
        with configured():
            assert compile_something() == 2.5
    assert entry.stat().st_size > len(short)


def test_settings_hold_inside_and_are_undone(cache):
    before = dict(jax.config.values), list(warnings.filters)
    with configured():
        assert compile_something().dtype == "float64"
    assert (dict(jax.config.values), list(warnings.filters)) == before
    entries = set(cache.iterdir())
    assert entries
    compile_something()
    assert set(cache.iterdir()) == entries


def test_the_users_own_cache_is_left_alone(cache, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "elsewhere")
    before = jax.config.jax_compilation_cache_dir
    with configured():
        assert jax.config.jax_compilation_cache_dir == before
    assert not cache.exists()


@pytest.mark.parametrize("trouble", ["cannot be made", "cannot be written"])
def test_an_unusable_cache_is_silent(cache, trouble, recwarn):
    if trouble == "cannot be made":
        cache.parent.touch()
    with configured():
        compile_something()
        if trouble == "cannot be written":
            # Permissions would not stop root.
            cache.rename("moved")
            cache.touch()
        assert compile_something() == 2.5
    assert not recwarn


def test_standard_input_to_an_ascii_terminal(monkeypatch):
    table = "shop,sí,no\n\x1b[31m東京,60,40\nsouth,45,55\n"
    monkeypatch.setattr(sys, "stdin", io.StringIO(table))
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main(["test", "-", "--counts", "--lam", "2"]) == 0
    shown = sys.stdout.buffer.getvalue()
    assert rb"\x1b[31m\u6771\u4eac" in shown
    assert b"\x1b" not in shown


def test_progress_shows_on_a_terminal_only(rpurn, monkeypatch):
    assert rpurn("test data.csv --lam 2").err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "Reading..." in rpurn("test data.csv --lam 2").err
