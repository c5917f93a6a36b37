import ctypes
import errno
import os
import subprocess
import sys
import tempfile
from types import SimpleNamespace

import pytest

from leanbeat.base import compiling
from leanbeat.base.compiling import EngineError, build

ANSWER = """
import pathlib, sys
from leanbeat.base.compiling import build
source = pathlib.Path(sys.argv[1])
print(build(source, source.parent, source.parent / "cache").answer())
"""


@pytest.fixture
def source(tmp_path):
    (tmp_path / "inner").mkdir()
    (tmp_path / "inner/value.h").write_text("#define VALUE 42\n")
    (tmp_path / "answer.c").write_text(
        '#include "inner/value.h"\nint answer(void) { return VALUE; }'
    )
    return tmp_path / "answer.c"


def answer(source):
    return int(subprocess.check_output([sys.executable, "-c", ANSWER, source]))


@pytest.mark.parametrize("kept", [0, 0.3])
def test_a_library_that_is_cut_short_is_built_again(source, kept):
    assert answer(source) == 42
    [library] = source.with_name("cache").iterdir()
    os.truncate(library, int(kept * library.stat().st_size))
    assert answer(source) == 42


def test_a_change_to_any_header_is_noticed(source):
    assert answer(source) == 42
    (source.parent / "inner/value.h").write_text("#define VALUE 7\n")
    assert answer(source) == 7


@pytest.mark.parametrize("noticed_by", ["python", "compiler"])
def test_a_full_disk_is_named(source, monkeypatch, noticed_by):
    def full(*arguments, **options):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    if noticed_by == "python":
        monkeypatch.setattr(tempfile, "mkdtemp", full)
    else:
        script = f"raise SystemExit('ld: final link failed: {os.strerror(errno.ENOSPC)}')"
        monkeypatch.setattr(compiling, "compilers", lambda: [[sys.executable, "-c", script]])
    with pytest.raises(EngineError, match=r"no room.*LEANBEAT_CACHE"):
        build(source, source.parent, source.with_name("cache"))


@pytest.mark.skipif(not hasattr(os, "ST_NOEXEC"), reason="needs Linux")
def test_a_noexec_mount_is_named(source, monkeypatch):
    def refuse(path):
        raise OSError(f"{path}: failed to map segment from shared object")

    monkeypatch.setattr(ctypes, "CDLL", refuse)
    monkeypatch.setattr(os, "statvfs", lambda path: SimpleNamespace(f_flag=os.ST_NOEXEC))
    with pytest.raises(EngineError, match=r"noexec.*LEANBEAT_CACHE"):
        build(source, source.parent, source.with_name("cache"))
