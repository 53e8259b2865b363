import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import episweep_kernels
from episweep_engine.compiler import cache

PROGRAM = """
import episweep as es
model = es.parse_model('''
name = "decay"
horizon = {horizon}
states = {{ x = {start} }}
parameters = {{ k = 0.5 }}
equations = {{ x = "-k*x" }}
outputs = {{ left = "final(x)" }}
''')
print(float(es.simulate(model)["left"]))
"""
KEYS = """
from episweep_engine.compiler import cache, source
from heun import HEUN
print(cache._toolchain(), source._import_line(HEUN), sep="\\n")
"""


def run(cache, horizon=2, start=1, **environment):
    environment = {
        **os.environ,
        "EPISWEEP_CACHE": str(cache),
        "NUMBA_DEBUG_CACHE": "1",
        **environment,
    }
    program = PROGRAM.format(horizon=horizon, start=start)
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return float(done.stdout.splitlines()[-1]), "data saved" in done.stdout


@pytest.mark.extended
def test_new_values_never_recompile_and_damage_is_mended(tmp_path):
    elsewhere = {"NUMBA_CACHE_DIR": str(tmp_path / "numba")}
    assert run(tmp_path, **elsewhere) == (pytest.approx(0.36787944), True)
    assert run(tmp_path, horizon=4, start=3) == (pytest.approx(0.40600585), False)
    first, *others = sorted(tmp_path.rglob("*.nbc"))
    for path in others:
        path.write_bytes(path.read_bytes()[:100])
    flipped = bytearray(first.read_bytes())
    flipped[len(flipped) // 4] ^= 1
    first.write_bytes(flipped)
    assert run(tmp_path, **elsewhere) == (pytest.approx(0.36787944), True)
    assert first.read_bytes() != flipped


def test_the_lock_of_a_job_that_died_on_another_node_lapses(tmp_path, monkeypatch):
    monkeypatch.setenv("EPISWEEP_CACHE", str(tmp_path))
    monkeypatch.setattr(cache, "_LEASE_SECONDS", 0.3)
    source = f"answer = {str(tmp_path)!r}"
    dying = f"""
import os, socket
socket.gethostname = lambda: "another-node"
from episweep_engine.compiler import cache
cache._LEASE_SECONDS, cache._execute = 0.3, lambda *_: os._exit(0)
cache.load_module({source!r})
"""
    subprocess.run([sys.executable, "-c", dying], check=True)
    assert {path.suffix for path in tmp_path.glob("*/*")} == {".lease", ".partial"}
    assert cache.load_module(source).answer == str(tmp_path)
    assert {path.suffix for path in tmp_path.glob("*/*")} == {""}


def test_an_edit_to_any_kernel_or_integrator_makes_a_new_key(tmp_path):
    """Otherwise stale machine code would run."""
    shutil.copytree(Path(episweep_kernels.__file__).parent, tmp_path / "episweep_kernels")
    shutil.copy(Path(__file__).with_name("heun.py"), tmp_path)

    def keys():
        done = subprocess.run(
            [sys.executable, "-c", KEYS], cwd=tmp_path, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    before = keys()
    for path in tmp_path / "episweep_kernels" / "integrate" / "walk.py", tmp_path / "heun.py":
        path.write_bytes(path.read_bytes() + b"# edited\n")
    assert [old != new for old, new in zip(before, keys(), strict=True)] == [True, True]


@pytest.mark.extended
def test_a_cpu_without_wide_vectors_and_no_cache_folder(tmp_path):
    blocked = tmp_path / "a file"
    blocked.touch()
    value, _ = run(blocked, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    assert value == pytest.approx(0.36787944)


def test_no_closure_is_compiled_apart_from_its_model():
    """Two models' closures can share a symbol, and the second then runs the first one's code."""
    sources = [path.read_text() for path in Path(episweep_kernels.__file__).parent.rglob("*.py")]
    assert set(re.findall(r"^ +@(kernel|inlined)", "".join(sources), re.M)) == {"inlined"}
