import ctypes
import os
import platform
import shutil
import sys
import tempfile
from pathlib import Path

import pytest

from latentda import processors

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")


@pytest.fixture
def source(tmp_path, monkeypatch):
    """A C file with a cache of its own. Each load is as that of a new process."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("LATENTDA_KERNEL", raising=False)
    monkeypatch.setattr(processors, "_compile", processors._compile.__wrapped__)
    (path := tmp_path / "answer.c").write_text("int answer(void) { return 1 + MORE; }")
    return path


def answer(source, more=0):
    return processors.load_kernel(source, f"-DMORE={more}").answer()


def test_a_library_is_built_once_for_each_source_and_flags(source):
    assert answer(source) == 1
    [stored] = Path("cache/latentda").iterdir()
    before = stored.stat()
    assert answer(source) == 1 and (stored.stat().st_ino, stored.stat().st_mtime) == (before.st_ino, before.st_mtime)
    assert answer(source, more=2) == 3
    source.write_text("int answer(void) { return 7; }")
    assert answer(source) == 7


def test_a_cached_library_needs_no_compiler_but_serves_only_its_own_processor(source, monkeypatch):
    answer(source)
    monkeypatch.setenv("PATH", "")
    assert answer(source) == 1
    monkeypatch.setattr(processors, "_describe_processor", lambda: "another")
    assert processors.load_kernel(source, "-DMORE=0") is None


@pytest.mark.skipif(platform.machine() != "x86_64" or sys.platform != "linux", reason="reads x86 flags on Linux")
def test_a_processor_is_described_by_its_instructions_and_not_its_changing_clock():
    assert " sse2 " in processors._describe_processor() and "MHz" not in processors._describe_processor()


def test_a_damaged_library_is_built_again(source, monkeypatch, tmp_path):
    answer(source)
    [stored] = Path("cache/latentda").iterdir()
    (damaged := Path("other/latentda", stored.name)).parent.mkdir(parents=True)
    damaged.write_text("no library")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "other"))
    assert answer(source) == 1 and damaged.stat().st_size == stored.stat().st_size


def test_code_runs_when_its_cache_cannot_be_stored(source):
    Path("cache").write_text("a file is in the way")
    assert answer(source) == 1


def test_another_users_cache_is_not_used(source, monkeypatch):
    other = os.getuid() + 1
    monkeypatch.setattr(os, "getuid", lambda: other)
    assert answer(source) == 1 and not list(Path("cache/latentda").iterdir())


def test_a_folder_that_forbids_execution_is_not_a_missing_compiler(source, monkeypatch, tmp_path, caplog):
    load = ctypes.CDLL

    def refusing(path):
        if path.startswith(str(tmp_path / "cache")):
            raise OSError("failed to map segment from shared object")
        return load(path)

    monkeypatch.setattr(ctypes, "CDLL", refusing)
    assert answer(source) == 1
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "cache"))
    assert processors.load_kernel(source, "-DMORE=0") is None
    assert "may forbid execution" in caplog.text and "No C compiler" not in caplog.text


@pytest.mark.parametrize(("name", "value"), [("CC", "no-such-compiler"), ("LATENTDA_KERNEL", "0")])
def test_there_is_no_library_without_a_compiler_or_against_the_users_wish(source, monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    assert processors.load_kernel(source, "-DMORE=0") is None
