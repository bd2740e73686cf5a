"""The released main, taken from git, to hold today's against."""

import subprocess
from pathlib import Path

RELEASE = "efceb39"
ROOT = Path(__file__).parents[2]


def unpack_release(folder):
    """Python that starts in this folder imports the release."""
    archive = subprocess.run(["git", "archive", RELEASE, "sidecar"], cwd=ROOT, check=True, capture_output=True)
    subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
    return folder
