"""Released mains, taken from git, to hold today's against."""

import subprocess
from pathlib import Path

RELEASE = "f136f04"
FIRST_RELEASE = "efceb39"
"""What it stored must still open."""
ROOT = Path(__file__).parents[2]


def unpack_release(folder, commit=FIRST_RELEASE):
    """Python that starts in this folder imports that release, and the support of its own tests."""
    command = ["git", "archive", commit, "sidecar", "tests/support"]
    archive = subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    return folder
