import subprocess
import sys


def sidecar(*arguments, **options):
    command = [sys.executable, "-m", "sidecar", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=200, **options)
