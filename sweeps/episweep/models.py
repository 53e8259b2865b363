"""Loading models: by built-in name, from a file or from text."""

import os
from dataclasses import replace
from pathlib import Path

from episweep_engine import InputError, Model, language, suggestion
from episweep_engine.formats import FilePath, read_text

_BUILTIN = Path(__file__).parent / "builtin" / "models"


def builtin_models() -> dict[str, Path]:
    """The file of each built-in model, by name."""
    return {path.stem: path for path in sorted(_BUILTIN.glob("*.toml"))}


def load_model(source: Model | FilePath) -> Model:
    """Read and check a model, given its built-in name or the path of its file.

    Raises `InputError` with every mistake found, each with its line and a remedy.
    """
    return read_model(source, old_rules=False)


def read_model(source: Model | FilePath, *, old_rules: bool) -> Model:
    """With `old_rules`, it means what it did for a store of 0.2 or before."""
    if isinstance(source, Model) and old_rules and not source.tables:
        return replace(source, has_old_rules=True)
    if isinstance(source, Model) and old_rules:
        return _shown(language.parse_model(source.text, tables=source.tables, old_rules=True))
    if isinstance(source, Model):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A model is a built-in name, a path or a Model, not {type(source).__name__}."
        )
    builtin, name = builtin_models(), os.fspath(source)
    if "\n" in name:
        raise InputError("This is the text of a model, not its name or path. Use parse_model.")
    path = builtin[source] if isinstance(source, str) and source in builtin else Path(name)
    if not os.path.isfile(path) and not path.suffix and len(path.parts) <= 1:
        known = [*builtin, *(file.name for file in Path().glob("*.toml"))]
        raise InputError(f"{name!r} is not a built-in model or a file. {suggestion(name, known)}")
    text, folder = read_text(path), path.expanduser().parent
    return _shown(language.parse_model(text, origin=name, folder=folder, old_rules=old_rules))


def parse_model(text: str) -> Model:
    """Check a model given as TOML text. Tables that it names are read from the current folder."""
    return _shown(language.parse_model(text))


def _shown(model: Model) -> Model:
    return replace(model, renderer=_as_html)


def _as_html(model: Model) -> str:
    from episweep_engine.display import model_html

    return model_html(model)
