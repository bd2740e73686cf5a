"""Numba's cache of kernels, in a bad state. Each import of a small module stands for a start."""

import errno
import importlib.util
import os
import sys
import tempfile

import numba
import pytest

SOURCE = "from sidecar.jit import kernel\n\n@kernel\ndef twice(n):\n    return 2 * n\n"


@pytest.fixture
def was_compiled(tmp_path, monkeypatch):
    (tmp_path / "doubling.py").write_text(SOURCE)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")

    def start():
        spec = importlib.util.spec_from_file_location("doubling", tmp_path / "doubling.py")
        monkeypatch.setitem(sys.modules, "doubling", module := importlib.util.module_from_spec(spec))
        spec.loader.exec_module(module)
        assert module.twice(21) == 42
        return not module.twice.stats.cache_hits

    return start


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_file_that_is_cut_short_costs_one_compilation(was_compiled, tmp_path, suffix):
    assert [was_compiled(), was_compiled()] == [True, False]
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:100])
    assert [was_compiled(), was_compiled()] == [True, False]


def test_kernels_run_when_the_disk_is_full(was_compiled, monkeypatch):
    monkeypatch.setattr(os, "replace", failing(errno.ENOSPC))
    assert was_compiled() and was_compiled()


def test_compiled_kernels_are_read_where_nothing_can_be_written(was_compiled, tmp_path, monkeypatch):
    assert was_compiled()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(tempfile, "TemporaryFile", failing(errno.EROFS))
    assert not was_compiled()
