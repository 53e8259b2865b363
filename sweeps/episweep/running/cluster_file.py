"""A cluster file: our few keys, and any keyword of dask-jobqueue's job of that kind.

Our defaults lie under the site's dask-jobqueue configuration, and the file over both.
"""

import inspect
import math
import os
import re
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

from episweep_engine import InputError, suggestion
from episweep_engine.formats import TomlDocument, read_text

from ..extras import require
from .batch_systems import BATCH_SYSTEMS, BatchSystem
from .job_scripts import quoting
from .settings import is_count

_OURS = {
    "kind": "slurm",
    "jobs": 1,
    "tls": True,
    "host": "",
    "dashboard": "127.0.0.1:0",
    "wait": "1h",
    "shared_temp_directory": ".",
}
_NOT_FOR_USERS = {"self", "args", "kwargs", "base_class_kwargs", "scheduler", "name"}
_NOT_FOR_USERS |= {"security", "protocol", "config_name"}
# The keys that take lists, each with its former name.
_LISTS = {
    "worker_extra_args": "extra",
    "job_script_prologue": "env_extra",
    "job_extra_directives": "job_extra",
    "job_directives_skip": "header_skip",
}
_TEXTS = ("python", "local_directory", "log_directory", "job_name")


class ClusterFile(NamedTuple):
    system: BatchSystem
    cluster_class: Any
    jobs: int
    wait: float
    options: dict[str, Any]


def read_cluster_file(path: str) -> ClusterFile:
    jobqueue = require("dask_jobqueue", "cluster", "--cluster")
    document = TomlDocument(read_text(path), path)
    kind = str(document.data.get("kind", _OURS["kind"])).lower()
    if kind not in BATCH_SYSTEMS:
        document.complain(("kind",), f"unknown kind {kind!r}", suggestion(kind, BATCH_SYSTEMS))
        document.raise_mistakes()
    system = BATCH_SYSTEMS[kind]
    cluster_class = getattr(jobqueue, system.cluster_class)
    known = _job_keywords(jobqueue, cluster_class)
    document.check_keys((), [*_OURS, *sorted(known)])
    site = _site_settings(kind)
    # The kernels release the interpreter's lock, so one process can use a whole job.
    defaults = _OURS | {"processes": 1, "job_name": "episweep"}
    merged: dict[str, Any] = defaults | _under_present_names(site)
    merged |= _under_present_names(document.data)
    _check(document, merged)

    options = {key: value for key, value in merged.items() if key in known}
    options["processes"] = min(options["processes"], options["cores"])
    options["worker_extra_args"] = [
        *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
        *options.get("worker_extra_args", ()),
    ]
    if "log_directory" in options:  # no shell reads the directive that it goes into
        options["log_directory"] = _expanded(options["log_directory"])
    if kind == "lsf":
        options |= _for_lsf(options)
    elif kind == "sge":
        options |= _for_sge(options)
    job_class = quoting(cluster_class.job_cls)
    try:
        job_class(scheduler="tcp://127.0.0.1:1", name="check", **options)
    except (AttributeError, OSError, TypeError, ValueError) as error:
        raise InputError(f"{path}: dask-jobqueue cannot make a job from this. {error}") from None
    options |= _network(merged, document.data) | {"job_cls": job_class}
    return ClusterFile(system, cluster_class, merged["jobs"], _seconds(merged["wait"]), options)


def _for_lsf(options: Mapping[str, Any]) -> dict[str, Any]:
    """bsub takes no seconds in a time limit, and mails a job's log unless it is given a file."""
    mended = {"log_directory": options.get("log_directory", ".")}
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d+):(\d+)", str(options.get("walltime"))):
        days, hours, minutes, seconds = map(int, clock.groups("0"))
        minutes += 60 * (24 * days + hours) + math.ceil(seconds / 60)
        mended["walltime"] = f"{minutes // 60}:{minutes % 60:02}"
    return mended


def _for_sge(options: Mapping[str, Any]) -> dict[str, Any]:
    """dask-jobqueue asks Grid Engine for neither cores nor memory. Sites name both in their own
    ways, so the commonest names are used unless the file has asked already."""
    from dask.utils import parse_bytes

    directives, cores = list(map(str, options.get("job_extra_directives", ()))), options["cores"]
    asked = " ".join([*directives, str(options.get("resource_spec", ""))])
    if cores > 1 and not re.search(r"(?<!\S)-pe\s", asked):
        directives.append(f"-pe smp {cores}")
    if not re.search(r"(?i)(mem|rss|data|ram|free|vf|mf)\w*=", asked):
        # Grid Engine multiplies a request for memory by the job's slots.
        megabytes = math.ceil(parse_bytes(options["memory"]) / cores / 2**20)
        directives.append(f"-l mem_free={megabytes}M")
    return {"job_extra_directives": directives}


def _job_keywords(jobqueue: ModuleType, cluster_class: Any) -> set[str]:
    makers = cluster_class.job_cls, jobqueue.core.Job
    names = {name for each in makers for name in inspect.signature(each.__init__).parameters}
    return names - _NOT_FOR_USERS


def _as_keywords(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {key.replace("-", "_"): value for key, value in settings.items()}


def _site_settings(kind: str) -> dict[str, Any]:
    import dask.config

    site = _as_keywords(dask.config.get(f"jobqueue.{kind}", {}))
    if (name := site.pop("name", None)) != "dask-worker":  # dask-jobqueue's own default
        site["job_name"] = name
    return {key: value for key, value in site.items() if value not in (None, [], {})}


def _under_present_names(settings: Mapping[str, Any]) -> dict[str, Any]:
    """With text for a list taken as its one line. dask-jobqueue would take each letter for one."""
    found = dict(settings)
    for key, former in _LISTS.items():
        if (value := found.pop(former, None)) is not None:
            found.setdefault(key, value)
        if isinstance(found.get(key), str):
            found[key] = [line for line in found[key].splitlines() if line.strip()]
    return found


def _check(document: TomlDocument, merged: Mapping[str, Any]) -> None:
    from dask.utils import parse_bytes

    def complain(key: str, fault: str, remedy: str) -> None:
        is_sites = key in merged and not {key, _LISTS.get(key)} & document.data.keys()
        where = " in the dask-jobqueue configuration" * is_sites
        document.complain((key,), f"{key}{where} {fault}", remedy)

    for key in ("jobs", "cores", "processes"):
        if not is_count(merged.get(key)):
            complain(key, "must be a whole number from 1", f"Write {key} = 4.")
    for key, example, read in (("memory", "4GB", parse_bytes), ("wait", "30min", _seconds)):
        is_bytes = key not in document.data and is_count(merged.get(key))
        try:
            read(f"{merged[key]}B" if is_bytes else merged[key] + "")
        except (IndexError, KeyError, TypeError, ValueError):
            complain(key, "needs a number and a unit", f'Write {key} = "{example}".')
    for key in ("tls", "host", "dashboard", "shared_temp_directory", *_TEXTS):
        if key in merged and not isinstance(merged[key], bool if key == "tls" else str):
            remedy = "Write true or false." if key == "tls" else "Put it in quotes."
            complain(key, "has the wrong type", remedy)
    for key in _LISTS:
        if not isinstance(merged.get(key, []), list):
            complain(key, "must be a list", "Put it in brackets.")
    document.raise_mistakes()


def _seconds(text: str) -> float:
    from dask.utils import parse_timedelta

    return float(parse_timedelta(re.sub(r"mins?$", "m", text.strip())))


def _expanded(path: str) -> str:
    return os.path.expanduser(os.path.expandvars(path))


def _network(merged: Mapping[str, Any], file: Mapping[str, Any]) -> dict[str, object]:
    """Whoever can reach a scheduler can run code on it, so TLS is on unless it is turned off."""
    scheduler = {"dashboard_address": _OURS["dashboard"]}
    scheduler |= _as_keywords(merged.get("scheduler_options", {}))
    if "dashboard" in file:
        scheduler["dashboard_address"] = file["dashboard"]
    if file.get("host") or file.get("interface"):  # dask takes only one way to say where
        scheduler = {key: scheduler[key] for key in scheduler if key not in ("host", "interface")}
    if merged["host"]:
        scheduler["host"] = merged["host"]
    scheduler.pop("protocol", None)
    if not merged["tls"]:
        return {"scheduler_options": scheduler, "protocol": "tcp://"}
    require("cryptography", "cluster", "TLS")
    keys = os.path.abspath(_expanded(merged["shared_temp_directory"]))
    return {"scheduler_options": scheduler, "security": True, "shared_temp_directory": keys}
