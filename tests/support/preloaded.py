"""What a sidecar loads as it starts. Importing this is the first thing that the fork server does."""

import gc

import sidecar.cli
import sidecar.proxy.server  # noqa: F401
from sidecar.composition import ranking
from sidecar.snippets.highlighter import page

ranking.compile_all()
page.compile_all()
gc.freeze()
