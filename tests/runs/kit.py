"""What the tests of sweeps share. One small model serves nearly all, so that it compiles once."""

import subprocess
import sys
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

import episweep as es

SIR = """
name = "sir"
time_unit = "days"
horizon = 40

[states]
S = "N - 10"
I = 10

[parameters]
N = 1000
beta = 0.5
gamma = 0.1

[controls]
u = { max = 0.5 }

[equations]
S = "-beta*(1 - u)*S*I/N"
I = "beta*(1 - u)*S*I/N - gamma*I"

[cost]
running = "I + 500*u^2"

[epidemic]
infected = ["I"]
new_infections = { I = "beta*(1 - u)*S*I/N" }

[outputs]
left = "final(S)"
"""
MODEL = es.parse_model(SIR)

STUDY = """
model = "sir.toml"
task = "simulate"
steps = 40

[grid]
beta = { from = 0.2, to = 0.6, n = 401 }
gamma = { from = 0.1, to = 0.4, n = 301 }
"""
LOOPBACK = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}


def reference(beta=0.5, gamma=0.1, N=1000.0, S_0=None, horizon=40.0, u=lambda t: 0.0):
    """The final S and the cost, from SciPy."""

    def slopes(t, y):
        new = beta * (1 - u(t)) * y[0] * y[1] / N
        return [-new, new - gamma * y[1], y[1] + 500 * u(t) ** 2]

    start = [N - 10 if S_0 is None else S_0, 10, 0]
    end = solve_ivp(slopes, (0, horizon), start, "DOP853", rtol=1e-10, atol=1e-10).y[:, -1]
    return np.array([end[0], end[2]])


def write_study(folder: Path, text: str = STUDY) -> Path:
    (folder / "sir.toml").write_text(SIR)
    (folder / "study.toml").write_text(text, encoding="utf-8")
    return folder / "study.toml"


def contents(store: Path) -> dict[str, bytes]:
    files = (path for path in store.rglob("*") if path.is_file())
    return {path.relative_to(store).as_posix(): path.read_bytes() for path in files}


def assert_same_bits(found, wanted):
    """Of two results, attributes aside."""
    assert list(found.data_vars) == list(wanted.data_vars)
    assert set(found.coords) == set(wanted.coords)
    for name, each in wanted.variables.items():
        own = found.variables[name]
        assert own.dims == each.dims, name
        if each.dtype.kind in "fiub":
            assert own.dtype == each.dtype and own.values.tobytes() == each.values.tobytes(), name
        else:
            assert own.values.tolist() == each.values.tolist(), name


def stamps(store: Path, folder: str = "*") -> dict[Path, tuple[int, int]]:
    """For each chunk, what changes if it is written again."""
    chunks = store.glob(f"{folder}/c*")
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in chunks}


def start(*arguments, prelude: str = "", **options) -> subprocess.Popen:
    """The command in a process of its own, after some Python that sets up a fault."""
    code = f"{prelude}\nimport sys\nfrom episweep.commands import main\nsys.exit(main())"
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )


def finish(process: subprocess.Popen) -> tuple[int, str]:
    try:
        output = process.communicate(timeout=300)[0]
    finally:
        process.kill()
    return process.returncode, output
