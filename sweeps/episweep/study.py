"""Study files: a model, a task, its keywords and a design, in TOML."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from episweep_engine import InputError, Model, suggestion
from episweep_engine.formats import TomlDocument, read_text

from .builtin import builtin_studies
from .design.checked import Design
from .design.sections import SECTIONS, blaming, read_design
from .models import builtin_models
from .running.old_stores import model_for_store
from .running.plan import Plan, make_plan
from .running.settings import is_count, read_switch
from .store.files import Location
from .tasks import KEYWORDS, TASKS

_KEYWORDS = (*KEYWORDS, "compact")
_TEXTS = ("model", "task", "description", "store")


@dataclass(frozen=True)
class Study:
    plan: Plan
    store: str | None
    workers: int | None
    reuse: list[str]
    compute: bool


def load_study(
    source: str | os.PathLike[str], compact: bool | None = None, store: Location | None = None
) -> Study:
    """Read and check a study, given its built-in name or the path of its file.

    `compact` overrides the file's key. `store` is where the run goes, if not to the file's own.
    """
    path = _locate(source)
    text = read_text(path)
    document = TomlDocument(text, os.fspath(source), defer=True)
    _check_outline(document)
    data, folder = document.data, path.expanduser().parent
    own = _beside(folder, data["store"]) if isinstance(data.get("store"), str) else None
    model = _model(document, folder, own if store is None else store)
    design = read_design(document, model, folder)
    given = {} if compact is None else {"compact": read_switch("compact", compact)}
    plan = _plan(document, design, folder, text, given)
    reuse = [_beside(folder, each) for each in _listed(data.get("reuse", []))]
    return Study(plan, own, data.get("workers"), reuse, data.get("compute", True))


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _locate(source: object) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A study is a built-in name or a path, not {type(source).__name__}.")
    builtin, path = builtin_studies(), Path(source)
    if isinstance(source, str) and source in builtin:
        return builtin[source]
    if not os.path.isfile(path) and not path.suffix and len(path.parts) <= 1:
        hint = suggestion(str(source), builtin)
        if source in builtin_models():
            hint = "It is a model; `episweep list` shows the studies."
        raise InputError(f"{str(source)!r} is not a built-in study or a file. {hint}")
    return path


def _check_outline(document: TomlDocument) -> None:
    data = document.data
    if "equations" in data:
        raise InputError(
            f"{document.origin} is a model, not a study. Write a study file that names it, with "
            f'the lines model = "{Path(document.origin).name}" and task = "simulate".'
        )
    document.check_keys((), [*_TEXTS, "workers", "reuse", "compute", *_KEYWORDS, *SECTIONS])
    for key in _TEXTS:
        if not isinstance(data.get(key, ""), str):
            document.complain((key,), f"{key} must be text", "Put it in quotes.")
    if "model" not in data:
        remedy = 'Start the file with model = "sveitr", or the path of a model file.'
        document.complain(("model",), "no model is named", remedy)
    task = data.get("task")
    if task is None:
        *others, last = (f'"{name}"' for name in TASKS)
        remedy = f"Add task = {', '.join(others)} or {last} above the first [heading]."
        document.complain(("task",), "no task is named", remedy)
    elif isinstance(task, str) and task not in TASKS:
        document.complain(("task",), f"unknown task {task!r}", suggestion(task, TASKS))
    if not is_count(data.get("workers", 1)):
        document.complain(("workers",), "workers must be a whole number from 1", "Or remove it.")
    if not all(each and isinstance(each, str) for each in _listed(data.get("reuse", []))):
        remedy = 'Write reuse = "pilot.zarr", or a list of such.'
        document.complain(("reuse",), "reuse must name stores", remedy)
    with blaming(document, ("compute",)):
        read_switch("compute", data.get("compute", True))
    if not isinstance(data.get("model"), str):
        document.raise_mistakes()


def _model(document: TomlDocument, folder: Path, store: Location | None) -> Model:
    name = document.data["model"]
    path = folder / Path(name).expanduser()
    if name in builtin_models():
        return model_for_store(name, store)
    if not os.path.isfile(path):
        known = [*builtin_models(), *(file.name for file in folder.glob("*.toml"))]
        message = f"{name!r} is not a built-in model, or a file in {folder}"
        document.complain(("model",), message, suggestion(name, known))
        document.raise_mistakes()
    return model_for_store(path, store)


def _beside(folder: Path, location: str) -> str:
    return location if "://" in location else str(folder / Path(location).expanduser())


def _plan(
    document: TomlDocument, design: Design, folder: Path, text: str, given: dict[str, Any]
) -> Plan:
    data = document.data
    keywords = {name: data[name] for name in _KEYWORDS if name in data} | given
    for name in ("schedule", "guess"):
        if isinstance(keywords.get(name), str):
            keywords[name] = _beside(folder, keywords[name])
    try:
        return make_plan(data["task"], design, keywords, text)
    except InputError:
        # Add the keywords one by one, to find the lines that are at fault.
        sound: dict[str, object] = {}
        with blaming(document, ("task",)):
            make_plan(data["task"], design, {})
        document.raise_mistakes()
        for name, value in keywords.items():
            with blaming(document, (name,)):
                make_plan(data["task"], design, sound | {name: value})
                sound[name] = value
        document.raise_mistakes()
        raise
