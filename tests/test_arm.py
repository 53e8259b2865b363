"""The kernels on aarch64, under qemu-user, against the same outside answers as anywhere."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import episweep as es
from runs.kit import write_study

ROOT = Path(__file__).parents[1]
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not (shutil.which("qemu-aarch64") and shutil.which("apt-get")),
        reason="needs Debian's qemu-user",
    ),
]
STUDY = """
model = "sir.toml"
task = "optimize"
keep = "I"
compact = true
[sample]
method = "sobol"
n = {n}
ranges.beta = {{ distribution = "log-normal", mean = 0.5, sd = 0.1 }}
ranges.gamma = {{ distribution = "gamma", shape = 20, scale = 0.01 }}
"""


def on_arm(*arguments):
    command = [ROOT / "scripts" / "arm_under_qemu.sh", *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_kernels_of_each_kind():
    assert on_arm("-c", "import platform; print(platform.machine())") == "aarch64\n"
    tests = [
        "tests/kernels/test_vector_math.py",
        "tests/solver/test_policies.py::test_flatten_the_curve",
        "tests/solver/test_stiff.py::test_gradients_and_events_in_a_stiff_case",
    ]
    assert " passed" in on_arm("-m", "pytest", "-q", "-p", "no:cacheprovider", *tests)


def test_a_pilot_on_arm_grows_here(tmp_path):
    pilot = write_study(tmp_path, STUDY.format(n=64))
    assert "64 ok" in on_arm("-m", "episweep", "run", pilot, "-o", tmp_path / "pilot.zarr")
    assert es.run(pilot, tmp_path / "pilot.zarr", progress=False).sizes["sample"] == 64
    study = write_study(tmp_path, STUDY.format(n=256))
    grown = es.run(study, reuse=tmp_path / "pilot.zarr", progress=False)
    clean = es.run(study, progress=False)
    assert grown.attrs["reused"] == 64
    np.testing.assert_allclose(grown["cost"], clean["cost"], rtol=2e-4)
