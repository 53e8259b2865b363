"""The benchmarks still run and still agree with their peers. Their times are not judged here."""

import json
import subprocess
import sys

import pytest

from bench import tables
from bench.__main__ import RESULTS, SECTIONS


def test_every_section_runs_at_a_tiny_size():
    command = [sys.executable, "-m", "bench", "--scale", "0.002"]
    done = subprocess.run(command, cwd=tables.ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(title in done.stdout for title, _ in SECTIONS.values())


@pytest.mark.parametrize("name", ["README.md", "benchmarks.md"])
def test_published_figures_are_the_measured_ones(name):
    pages = tables.pages(json.loads(RESULTS.read_text("utf-8")))
    path = next(path for path in pages if path.name == name)
    assert pages[path] in path.read_text("utf-8")
