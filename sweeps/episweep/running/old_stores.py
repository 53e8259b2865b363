"""A store of 0.2 or before is finished by the rules for tables that it was begun with."""

from contextlib import suppress

from episweep_engine import InputError, Model, resolve_inputs, warn
from episweep_engine.formats import FilePath
from episweep_engine.language import refuse_beyond_tables

from ..models import load_model, read_model
from ..store.files import Location, files_at
from ..store.protocol import Store
from ..store.provenance import TABLE_RULES


def model_for_store(source: Model | FilePath, location: Location | None) -> Model:
    """The model for a run into the store at `location`, which need not exist yet."""
    if location is None or not _is_old(location):
        return load_model(source)
    old = read_model(source, old_tables=True)
    try:
        new = load_model(source)
        refuse_beyond_tables(new, resolve_inputs(new, {}).get)
        difference = "" if new.series == old.series else "Today they give other times. "
    except InputError as error:
        difference = f"Today they are refused:\n{error}\n"
    if difference:
        warn(
            f"An older episweep began {location}, so all its cases read the model's tables as that "
            f"release did. {difference}Run the study into a new store."
        )
    return old


def _is_old(location: Location) -> bool:
    # What is wrong with the place is said when the run prepares it.
    with suppress(InputError, OSError):
        store = Store.read(files_at(location))
        return store is not None and TABLE_RULES not in store.catalogue.attrs
    return False
