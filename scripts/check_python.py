"""Refuse a Python that pyproject.toml does not admit. With --newest, print the newest that it does.

This file runs on the Pythons that it refuses, so it uses nothing that they lack.
"""

import os
import platform
import re
import sys

# numba's last release with wheels for Intel Macs has none for any later Python.
NEWEST_ON_INTEL_MAC = 13

with open(os.path.join(os.path.dirname(__file__), "..", "pyproject.toml")) as file:
    bounds = re.search(r'requires-python = ">=3\.(\d+),<3\.(\d+)"', file.read())
oldest, newest = int(bounds.group(1)), int(bounds.group(2)) - 1
if (sys.platform, platform.machine()) == ("darwin", "x86_64"):
    newest = NEWEST_ON_INTEL_MAC
first, last = "3." + str(oldest), "3." + str(newest)

if "--newest" in sys.argv:
    print(last)
elif not (3, oldest) <= sys.version_info[:2] <= (3, newest):
    found = sys.executable + " is Python " + platform.python_version()
    needed = ", and episweep needs " + first + " to " + last + " on this machine.\n"
    sys.exit(
        found + needed + "Install one of those and name it, as in: make demo PYTHON=python" + last
    )
