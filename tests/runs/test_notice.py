"""A long wait for the compiler is explained, once."""

import gc
import threading

import pytest

import episweep as es
from episweep_engine import NOTICE, notice


@pytest.fixture
def impatient(monkeypatch):
    """The notice, made to speak at once and before the work goes on."""

    class AtOnce(threading.Timer):
        def start(self):
            if self.interval <= 0:
                self.function()

    monkeypatch.setattr(notice, "Timer", AtOnce)
    for name, value in vars(notice.Notice(patience=0)).items():
        monkeypatch.setattr(NOTICE, name, value)


def test_a_run_says_once_that_it_is_compiling(impatient, capsys):
    es.simulate(es.parse_model(es.load_model("sveitr").text + "\n"))
    assert capsys.readouterr().err == notice.MESSAGE + "\n"
    assert gc.isenabled()


def test_a_run_without_progress_says_nothing(impatient, capsys):
    es.simulate(es.parse_model(es.load_model("sveitr").text + "\n\n"), progress=False)
    assert capsys.readouterr().err == ""


def test_a_short_wait_is_not_explained(capsys):
    with notice.Notice(patience=600).compiling():
        pass
    assert capsys.readouterr().err == ""
