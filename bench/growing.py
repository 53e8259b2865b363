"""What it costs to grow a study, to look at one corner of it, to keep it small, and to stop it."""

import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import episweep as es

from .measuring import Row, best_of, in_new_process, peak_bytes, scaled
from .scale import design as grid_of

_RANGES = {"beta": (0.3, 1.2), "sigma": (0.1, 0.5), "rI": (0.1, 0.2)}
# Ten years, so that a block takes far longer than a stop may.
_SLOW_STUDY = """model = "sveitr"
task = "optimize"
set.horizon = 3650
grid.beta = { from = 0.3, to = 0.9, n = 100000 }
"""


def _design(kind: str, cases: int, is_grown: bool) -> xr.Dataset:
    """Grown, it has a tenth more. A grid's new points lie among the old, so all blocks shift."""
    if kind == "sample":
        return es.sample(_RANGES, [cases, cases // 10] if is_grown else cases)
    axes = {name: axis.values for name, axis in grid_of(cases).coords.items()}
    between = (axes["beta"][:-1] + axes["beta"][1:])[::10] / 2
    return es.grid(**axes | ({"beta": np.union1d(axes["beta"], between)} if is_grown else {}))


def _run(kind: str, cases: int, store: Path, reuse: Path | None = None) -> tuple[float, int]:
    design = _design(kind, cases, is_grown=store.name != "earlier")
    es.simulate("sveitr", keep=[])
    options = {"store": store, "reuse": reuse, "progress": False}
    return best_of(lambda: es.simulate("sveitr", design, **options), 1)[0], peak_bytes()


def _chunks(store: Path) -> dict[Path, int]:
    return {path.relative_to(store): hash(path.read_bytes()) for path in store.rglob("c.*")}


def _reuse(kind: str, cases: int) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        earlier, grown, clean = (Path(folder, name) for name in ("earlier", "grown", "clean"))
        in_new_process(_run, kind, cases, earlier)
        seconds, peak = in_new_process(_run, kind, cases, grown, earlier)
        clean_seconds, clean_peak = in_new_process(_run, kind, cases, clean)
        count, reused = es.open_store(earlier)["status"].size, es.open_store(grown).attrs["reused"]
        if reused != count or _chunks(grown) != _chunks(clean):
            raise RuntimeError(f"{reused} of {count} cases were reused, or the stores differ")
    note = f"peak {peak / 1e9:.2f} GB; a clean run {clean_seconds:.1f} s, {clean_peak / 1e9:.2f} GB"
    return Row(f"A {kind} of {count:,} simulations, reused with a tenth more", seconds, "s", note)


def _one_point(cases: int) -> Row:
    design = grid_of(cases)
    place = {dim: size // 3 for dim, size in design.sizes.items()}
    alone = es.optimize("sveitr", {dim: float(design[dim][at]) for dim, at in place.items()})
    seconds, point = best_of(
        lambda: es.optimize("sveitr", design, compute=False).isel(place).compute(), 1
    )
    np.testing.assert_equal(float(point["cost"]), float(alone["cost"]))
    return Row(f"One optimum of {cases:,}, from the call with `compute=False`", seconds, "s")


def _compact(task: str, cases: int) -> Row:
    design, results, sizes = es.sample(_RANGES, cases), [], []
    with tempfile.TemporaryDirectory() as folder:
        for compact in (False, True):
            store = Path(folder, str(compact))
            options = {"store": store, "keep": "all", "compact": compact, "progress": False}
            results.append(getattr(es, task)("sveitr", design, **options).compute())
            sizes.append(sum(path.stat().st_size for path in store.rglob("*") if path.is_file()))
    xr.testing.assert_allclose(*results, rtol=1e-7, atol=1e-30)
    note = f"{cases:,} cases, every trajectory; {sizes[0] / 1e6:.0f} and {sizes[1] / 1e6:.0f} MB"
    return Row(f"A plain store of `{task}`, over a compact one", sizes[0] / sizes[1], "times", note)


def _stop(after: float) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(_SLOW_STUDY, "utf-8")
        command = [sys.executable, "-m", "episweep", "run", "study.toml", "-o", "out.zarr"]
        with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as run:
            while run.poll() is None and not Path(folder, "out.zarr").exists():
                time.sleep(0.05)
            time.sleep(after)
            run.send_signal(signal.SIGTERM)
            seconds, status = best_of(run.wait, 1)
    if status != 1:
        raise RuntimeError(f"the run ended with status {status}")
    return Row("From SIGTERM to the end of a run of ten-year optima", seconds, "s")


def studies(scale: float) -> list[Row]:
    rows = [_reuse(kind, scaled(10**7, scale**2, 1000)) for kind in ("grid", "sample")]
    rows.append(_one_point(scaled(10**9, scale**3, 1000)))
    rows += [_compact(task, scaled(2000, scale)) for task in ("optimize", "simulate")]
    return [*rows, _stop(after=20 * scale)]
