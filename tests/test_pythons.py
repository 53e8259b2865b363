"""The Pythons and the machines that the project admits."""

import runpy
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize(
    ("system", "machine", "admitted"),
    [("linux", "x86_64", range(11, 16)), ("darwin", "x86_64", range(11, 14))],
)
def test_make_refuses_a_python_before_it_builds(system, machine, admitted, monkeypatch):
    for minor in range(9, 17):
        with monkeypatch.context() as patch:
            patch.setattr("platform.machine", lambda: machine)
            patch.setattr(sys, "platform", system)
            patch.setattr(sys, "version_info", (3, minor, 0))
            try:
                runpy.run_path(str(ROOT / "scripts" / "check_python.py"))
                refusal = ""
            except SystemExit as stop:
                refusal = stop.code
        assert (f"PYTHON=python3.{admitted[-1]}" in refusal) == (minor not in admitted)


@pytest.mark.parametrize(("machine", "newest"), [("x86_64", "0.62.1"), ("arm64", "0.68.1")])
def test_a_mac_gets_a_numba_that_has_wheels(machine, newest):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    mac, allowed = {"sys_platform": "darwin", "platform_machine": machine}, ["0.62.1", "0.68.1"]
    for need in map(Requirement, listed):
        if need.name == "numba" and (not need.marker or need.marker.evaluate(mac)):
            allowed = [*need.specifier.filter(allowed)]
    assert allowed[-1] == newest
