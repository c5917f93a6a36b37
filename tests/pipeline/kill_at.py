"""Runs commands, each in a fork that is killed at a given change to its folder `out`.

Forking saves the imports. A line in is [folder, arguments, kind, count], and a line out is the
exit status, with how many changes there were of each kind: "hidden" in .leanbeat/, or "shown".
"""

import importlib
import json
import os
import signal
import sys
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path

from leanbeat.bench.hardware import describe_machine
from leanbeat.cli.main import main
from leanbeat.papers import resnet18
from leanbeat.pipeline import ship
from leanbeat.search import evaluator as evaluator
from leanbeat.train import fit

SLOW = (
    "leanbeat.cli.commands.shrink torch._dynamo fvcore.nn leanbeat.deploy.export matplotlib.figure"
)
TARGET = {"open": 0, "os.mkdir": 0, "os.remove": 0, "os.rmdir": 0, "os.rename": 1}


def prepare():
    for name in SLOW.split():
        importlib.import_module(name)
    describe_machine()
    ship.TIMING_S = evaluator.TIMING_S = 0
    fit.Execution = partial(fit.Execution, save_every_s=0)
    recipe = replace(resnet18.BUDGETS["reduced"].recipe, epochs=0.2, batch_size=16)
    changes = {"recipe": recipe, "settings": {"width": 0.2}, "plain_width": 0.02}
    resnet18.BUDGETS["reduced"] = replace(resnet18.BUDGETS["reduced"], **changes)


def carry_out(folder, arguments, kind, count):
    os.chdir(folder)
    changes, out = Counter(), Path("out").absolute()

    def watch(event, details):
        if event not in TARGET or isinstance(details[TARGET[event]], int):
            return
        path = Path(os.fsdecode(details[TARGET[event]])).absolute()
        if out not in path.parents or (event == "open" and not details[2] & os.O_CREAT):
            return
        own = "hidden" if path.is_relative_to(out / ".leanbeat") else "shown"
        changes[own] += 1
        if (own, changes[own]) == (kind, count):
            if event == "open":  # the worst moment is when it is open, and nothing is written
                os.close(os.open(path, details[2]))
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    status = main(arguments)
    return status, changes


def serve():
    prepare()
    replies = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)
    for line in sys.stdin:
        if not (child := os.fork()):
            print(json.dumps(carry_out(*json.loads(line))), file=replies)
            os._exit(0)
        if status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
            print(json.dumps([status, {}]), file=replies)


if __name__ == "__main__":
    serve()
