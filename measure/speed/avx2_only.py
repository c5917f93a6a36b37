"""Runs the module that is named, with its arguments, as if the CPU had AVX2 and nothing later.

No setting holds ONNX Runtime or XNNPACK to AVX2, and a comparison needs every engine held alike.
"""

from __future__ import annotations

import runpy
import sys
from pathlib import Path

from leanbeat.base.compiling import build
from leanbeat.base.files import cache_folder

if __name__ == "__main__":
    source = Path(__file__).with_suffix(".c")
    if build(source, source.parent, cache_folder() / "measure").hide_all_after_avx2():
        raise SystemExit("this system cannot trap CPUID: measure on a CPU that has AVX2 alone")
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
