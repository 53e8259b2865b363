import pytest

import episweep as es
from episweep.commands import main
from episweep.store import layout
from runs.kit import contents, write_study


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="session")
def clean(study):
    """The files of an undisturbed run of `study`."""
    es.run(study, study.parent / "clean.zarr", workers=1, progress=False)
    return contents(study.parent / "clean.zarr")


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(layout, "_SHORTEST_SECONDS", 0.0)
    monkeypatch.setattr(layout, "_FEWEST_CASES", 100)


@pytest.fixture
def command(capsys):
    """Run a command in this process, for its exit status and all that it printed."""

    def run(*arguments):
        status = main([str(each) for each in arguments])
        return status, "".join(capsys.readouterr())

    return run
