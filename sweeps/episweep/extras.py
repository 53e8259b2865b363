"""What to say when an optional part is not installed."""

from importlib import import_module
from types import ModuleType

from episweep_engine import InputError


def missing_extra(extra: str, what: str) -> InputError:
    return InputError(
        f"{what} needs the {extra!r} extra. Install it from the project's folder with: "
        f'pip install ".[{extra}]"'
    )


def require(module: str, extra: str, what: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise missing_extra(extra, what) from None
