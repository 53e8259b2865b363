"""A run as plain data, from which any process makes its own block runner."""

import threading
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from weakref import WeakValueDictionary

from .._version import __version__
from ..reuse.source import Source
from ..store.catalogue import read_catalogue
from ..store.differences import run_differences
from ..store.files import files_at
from ..store.layout import Layout
from ..store.protocol import Store
from ..store.provenance import model_from, settings_from
from ..store.schema import Field
from ..tasks import TASKS
from .blocks import BlockRunner
from .plan import Plan

# A judgement: the runs and lazy results that one process serves at a time.
_MOST_KEPT = 8
_building = threading.Lock()
_runners: WeakValueDictionary[str, BlockRunner] = WeakValueDictionary()


class ClusterError(OSError):
    """A cluster could not do the work. Finished blocks are safe in the store."""


@dataclass(frozen=True)
class Job:
    """Compiled code does not survive being sent, so this has the model's text."""

    token: str
    version: str = field(compare=False)
    attrs: Mapping[str, object] = field(compare=False)
    fields: tuple[Field, ...] = field(compare=False)
    layout: Layout = field(compare=False)
    location: str | None = field(compare=False)
    sources: tuple[str, ...] = field(compare=False)

    @classmethod
    def of(cls, plan: Plan, runner: BlockRunner) -> "Job":
        token, location = uuid.uuid4().hex, runner.store.files.location if runner.store else None
        sources = tuple(each.store.files.location for each in runner.sources)
        return cls(token, __version__, plan.attrs, runner.fields, runner.layout, location, sources)


def runner_for(job: Job) -> BlockRunner:
    with _building:
        return _built(job)


def stop(job: Job) -> None:
    if runner := _runners.get(job.token):
        runner.stop()


@lru_cache(maxsize=_MOST_KEPT)
def _built(job: Job) -> BlockRunner:
    if job.version != __version__:
        raise ClusterError(f"A worker has episweep {__version__}. Install {job.version} there.")
    store = None if job.location is None else _seen(job.location)
    if store and run_differences(store.catalogue.attrs, job.attrs):
        raise _unseen(store.files.location)
    task = TASKS[str(job.attrs["task"])].make(model_from(job.attrs), settings_from(job.attrs))
    sources = [Source(_seen(each), task, job.attrs, job.fields) for each in job.sources]
    runner = _runners[job.token] = BlockRunner(task, job.fields, job.layout, store, sources)
    return runner


def _seen(location: str) -> Store:
    files = files_at(location)
    if (catalogue := read_catalogue(files)) is None:
        raise _unseen(location)
    return Store(files, catalogue)


def _unseen(location: str) -> ClusterError:
    return ClusterError(
        f"A worker cannot see the store {location}. Unless it has been moved or replaced since the "
        "call, put it on a file system that all workers share, or in an object store."
    )
