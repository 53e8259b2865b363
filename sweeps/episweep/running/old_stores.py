"""A store of 0.2 or before is finished by the rules that it was begun with."""

from contextlib import suppress

from episweep_engine import InputError, Model, resolve_inputs, warn
from episweep_engine.formats import FilePath
from episweep_engine.language import refuse_beyond_tables

from ..models import load_model, read_model
from ..store.differences import changed_rule
from ..store.files import Location, files_at
from ..store.protocol import Store
from ..store.provenance import MODEL_RULES


def model_for_store(source: Model | FilePath, location: Location | None) -> Model:
    """The model for a run into the store at `location`, which need not exist yet."""
    if location is None or not (task := _task_of_old_store(location)):
        return load_model(source)
    old = read_model(source, old_rules=True)
    changes = [changed_rule(old, task)]
    try:
        new = load_model(source)
        refuse_beyond_tables(new, resolve_inputs(new, {}).get)
        changes.append("" if new.series == old.series else "Today its tables give other times.")
    except InputError as error:
        changes.append(f"Today its tables are refused:\n{error}\n")
    if any(changes):
        warn(
            f"An older episweep began {location}, so all its cases read the model as that release "
            f"did. {' '.join(filter(None, changes))} Run the study into a new store."
        )
    return old


def _task_of_old_store(location: Location) -> object:
    """None if there is no store, or if today's rules began it."""
    # What is wrong with the place is said when the run prepares it.
    with suppress(InputError, OSError):
        store = Store.read(files_at(location))
        if store and MODEL_RULES not in store.catalogue.attrs:
            return store.catalogue.attrs.get("task")
    return None
