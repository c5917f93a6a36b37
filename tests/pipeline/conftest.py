import json
import os
import subprocess
import sys

import pytest

UNTIMED = """
from leanbeat.cli.main import main
from leanbeat.pipeline import ship
from leanbeat.search import evaluator
ship.TIMING_S = evaluator.TIMING_S = 0
raise SystemExit(main())
"""


@pytest.fixture
def with_ray(tmp_path):
    """Runs a command in a process of its own, beside a train.py that no worker may import."""
    pytest.importorskip("ray")
    (tmp_path / "train.py").write_text("raise SystemExit('the user\\'s train.py was run')")

    def run(command, *arguments):
        words = [sys.executable, "-c", UNTIMED, command, "--json", *map(str, arguments)]
        home = {"HOME": str(tmp_path)}  # Ray keeps a token there
        done = subprocess.run(
            words, cwd=tmp_path, env=os.environ | home, capture_output=True, text=True
        )
        assert done.returncode == 0 and "warning" not in done.stderr.lower(), done.stderr
        assert "starting Ray" in done.stderr and "running on Ray" in done.stderr
        return json.loads(done.stdout)

    return run
