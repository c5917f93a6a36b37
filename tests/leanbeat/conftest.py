import json
import os
import subprocess
import sys

import pytest


@pytest.fixture
def with_ray(tmp_path):
    """Runs a command in a process of its own, beside a train.py that no worker may import."""
    pytest.importorskip("ray")
    (tmp_path / "train.py").write_text("raise SystemExit('the user\\'s train.py was run')")

    def run(command, *arguments):
        words = [sys.executable, "-m", "leanbeat", command, "--json", *map(str, arguments)]
        home = {"HOME": str(tmp_path)}  # Ray keeps a token there
        return json.loads(subprocess.check_output(words, cwd=tmp_path, env=os.environ | home))

    return run
