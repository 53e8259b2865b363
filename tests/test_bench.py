"""The benchmarks still run and still agree with their peers. Their times are not judged here."""

import json
import subprocess
import sys

import pytest

from bench import tables
from bench.__main__ import RESULTS, SECTIONS


@pytest.mark.parametrize("section", SECTIONS)
def test_a_section_runs_at_a_tiny_size(section):
    command = [sys.executable, "-m", "bench", "--scale", "0.002", section]
    done = subprocess.run(command, cwd=tables.ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert SECTIONS[section][0] in done.stdout


@pytest.mark.parametrize("name", ["README.md", "benchmarks.md"])
def test_published_figures_are_the_measured_ones(name):
    pages = tables.pages(json.loads(RESULTS.read_text("utf-8")))
    path = next(path for path in pages if path.name == name)
    assert pages[path] in path.read_text("utf-8")
