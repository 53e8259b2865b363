"""The functions that run a model over a design."""

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from os import PathLike
from typing import TYPE_CHECKING, Literal, TypedDict, TypeVar, Unpack

import xarray as xr
from numpy.typing import ArrayLike

from episweep_engine import NOTICE, Model, warn

from .design.checked import Design, DesignLike
from .running.driver import run_in_memory, run_into_store
from .running.old_stores import model_for_store
from .running.plan import Plan, make_plan
from .running.reusing import locations
from .running.schedulers import scheduler_for
from .running.settings import read_switch
from .store.files import Location
from .store.opening import dataset_of
from .tasks import OPTIMIZE, SIMULATE, THRESHOLD, TaskKind

if TYPE_CHECKING:
    from distributed import Client

ModelLike = Model | str | PathLike[str]
Stores = Location | Sequence[Location] | None
Names = str | Sequence[str] | None
Controls = xr.Dataset | Mapping[str, float | xr.DataArray] | str | PathLike[str]
_Function = TypeVar("_Function", bound=Callable[..., xr.Dataset])


class _NoOthers(TypedDict):
    """A task takes in other keywords only to refuse them with advice. Type checkers allow none."""


def _hiding_refused(function: _Function) -> _Function:
    """Leave `**refused` out of the signature that `help` and notebooks show."""
    signature = inspect.signature(function)
    named = [each for each in signature.parameters.values() if each.kind != each.VAR_KEYWORD]
    vars(function)["__signature__"] = signature.replace(parameters=named)
    return function


@_hiding_refused
def simulate(
    model: ModelLike,
    inputs: DesignLike = None,
    *,
    store: Location | None = None,
    reuse: Stores = None,
    compact: bool = False,
    compute: bool = True,
    keep: Names = None,
    times: ArrayLike | None = None,
    rtol: float | None = None,
    steps: int | None = None,
    gradients: Names = None,
    schedule: Controls | None = None,
    workers: int | None = None,
    client: "Client | None" = None,
    progress: bool = True,
    **refused: Unpack[_NoOthers],
) -> xr.Dataset:
    """Simulate every case of a design, with each control at its baseline or on a schedule.

    Args:
        model: A model, the name of a built-in one, or the path of a model file.
        inputs: A mapping or Dataset from inputs to numbers, lists (grid axes) or DataArrays.
        store: Path or URL of a zarr store; the same call again resumes. Default: in memory.
        reuse: Earlier stores. A case that one holds, with the same model, inputs and settings, is
            copied and not solved. The result's attribute `reused` counts those.
        compact: Keep trajectories as float32, compressed in a store.
        compute: False returns at once with dask arrays. A query then solves only what it touches.
        keep: Trajectories to keep, or "all". Default: all for one case, none for a sweep.
        times: The times to keep them at, or how many. Default: 201, up to the horizon.
        rtol: Accuracy of the cost and the outputs. Default: 1e-4.
        steps: A fixed count of RK4 steps instead, with no check of accuracy.
        gradients: Inputs for which to add `cost_gradient`.
        schedule: Controls to replay: a result of one case, a mapping from controls to numbers
            or DataArrays over `time`, or the path of a table or store.
        workers: Threads on this machine. Default: all that this process may use.
        client: A `dask.distributed.Client` to run on instead. With neither, a run goes to the
            scheduler that dask is set to, which is its threads unless there is a default client.
        progress: False hides the bar, the closing count and any word of compiling.
            Cases that failed give a warning either way.

    Returns:
        `cost`, each output, `status` and the kept trajectories, over the design's dimensions.
        The results of a case whose status is not `ok` are NaN.
    """
    keywords: dict[str, object] = {"keep": keep, "times": times, "rtol": rtol, "steps": steps}
    keywords |= {"gradients": gradients, "schedule": schedule, **refused}
    plan = _plan(SIMULATE, model, inputs, keywords | {"compact": compact}, store, compute)
    return _carry_out(plan, store, reuse, compute, workers, client, progress)


@_hiding_refused
def optimize(
    model: ModelLike,
    inputs: DesignLike = None,
    *,
    store: Location | None = None,
    reuse: Stores = None,
    compact: bool = False,
    compute: bool = True,
    keep: Names = None,
    times: ArrayLike | None = None,
    rtol: float | None = None,
    steps: int | None = None,
    starts: int | None = None,
    method: Literal["quasi-newton", "fbs"] | None = None,
    gradients: Names = None,
    guess: Controls | None = None,
    across: str | None = None,
    risk: float | None = None,
    pilot: bool = True,
    workers: int | None = None,
    client: "Client | None" = None,
    progress: bool = True,
    **refused: Unpack[_NoOthers],
) -> xr.Dataset:
    """Find the controls of least cost for every case of a design.

    It takes the arguments of `simulate` but `schedule`, and these:

    Args:
        starts: How many starting controls to try. Default: chosen for the model.
        method: "quasi-newton" (the default), or "fbs" for the textbook averaged sweep.
        guess: Controls for the first start, in any form that a `schedule` takes.
        across: A dimension, such as "sample", whose draws share one policy of least mean cost.
            Constraints hold in every draw.
        risk: With `across`, minimise the mean of the draws past this quantile instead: with 0.9,
            of the worst tenth. That is the conditional value at risk.
        pilot: False solves each case alone. By default a sweep solves a few cases in full, starts
            the others from what those found, and mends any that do worse than a tighter case.

    Returns:
        What `simulate` does, under the optimal controls, with `passes` and `residual`.
        `keep` may also name adjoints, such as `adjoint_S`. With `across`, a case is a policy: it
        has an `objective`, and only the cost, outputs, slacks and states are by draw.

    Warns:
        If a case does worse than one that differs only by a tighter bound or limit, and
        could not be mended.
    """
    keywords: dict[str, object] = {"keep": keep, "times": times, "rtol": rtol, "steps": steps}
    keywords |= {"starts": starts, "method": method, "gradients": gradients, "guess": guess}
    keywords |= {"across": across, "risk": risk, "pilot": pilot, **refused}
    plan = _plan(OPTIMIZE, model, inputs, keywords | {"compact": compact}, store, compute)
    return _carry_out(plan, store, reuse, compute, workers, client, progress)


@_hiding_refused
def threshold(
    model: ModelLike,
    inputs: DesignLike = None,
    *,
    store: Location | None = None,
    reuse: Stores = None,
    compact: bool = False,
    compute: bool = True,
    elasticities: bool = False,
    endemic: bool = True,
    workers: int | None = None,
    client: "Client | None" = None,
    progress: bool = True,
    **refused: Unpack[_NoOthers],
) -> xr.Dataset:
    """R0, the equilibria and their stability, for every case of a design.

    Args:
        elasticities: Add `elasticity`, of R0 to each input, along `input`.
        endemic: False skips the endemic equilibrium, which takes most of the time.

    The other arguments are those of `simulate`.
    """
    keywords = {"elasticities": elasticities, "endemic": endemic, **refused}
    plan = _plan(THRESHOLD, model, inputs, keywords | {"compact": compact}, store, compute)
    return _carry_out(plan, store, reuse, compute, workers, client, progress)


def run(
    study: str | PathLike[str],
    store: Location | None = None,
    *,
    reuse: Stores = None,
    compact: bool | None = None,
    compute: bool | None = None,
    workers: int | None = None,
    client: "Client | None" = None,
    progress: bool = True,
) -> xr.Dataset:
    """Run or resume a study, given as the path of its file or the name of a built-in one.

    Arguments override the file's keys, but stores to `reuse` are added to those that it names.
    """
    from .study import load_study

    found = load_study(study, compact, store)
    compute = found.compute if compute is None else compute
    workers = found.workers if workers is None and client is None and compute else workers
    store = found.store if store is None else store
    reuse = [*locations(reuse), *found.reuse]
    return _carry_out(found.plan, store, reuse, compute, workers, client, progress)


def _plan(
    kind: TaskKind,
    model: ModelLike,
    inputs: DesignLike,
    keywords: Mapping[str, object],
    store: Location | None,
    compute: bool,
) -> Plan:
    # A result that is not read from a store holds the design, which the caller may go on to edit.
    design = Design(
        model_for_store(model, store), inputs, copy=store is None or compute is not True
    )
    return make_plan(kind.name, design, keywords)


def _carry_out(
    plan: Plan,
    store: Location | None,
    reuse: Stores,
    compute: bool,
    workers: int | None,
    client: "Client | None",
    progress: bool,
) -> xr.Dataset:
    scheduler, earlier = scheduler_for(workers, client), locations(reuse)
    if not read_switch("compute", compute):
        from .running.deferred import deferred

        if workers or client:
            warn(
                f"{'workers' if workers else 'client'} has no effect with compute=False. Set "
                "dask's scheduler, or give one to .compute()."
            )
        return deferred(plan, store, earlier)
    with nullcontext() if progress else NOTICE.withheld():
        if store is None:
            done = run_in_memory(plan, scheduler, progress, earlier)
        else:
            done = run_into_store(plan, store, scheduler, progress, reuse=earlier)
    if done.needs_attention:
        warn(done.summary())
    elif progress and (
        done.plan.layout.blocks > 1 or done.was_shown or earlier or done.has_other_words
    ):
        print(done.summary(), file=sys.stderr)
    if done.store is None:
        return done.plan.schema.dataset(done.arrays, done.plan.attrs)
    return dataset_of(done.store)
