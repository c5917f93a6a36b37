"""Every call that leanbeat makes on the mock TensorRT is one that the real bindings take.

`.ci/run` installs the bindings of TensorRT 8, 10 and 11, each in a folder of
$LEANBEAT_TENSORRT_BINDINGS. They are imported over empty libraries, only to read their signatures.
"""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from leanbeat.deploy.tensorrt.target import script

RELEASED = Path(__file__).parents[2] / "fixtures/kit-1"
FOLDER = os.environ.get("LEANBEAT_TENSORRT_BINDINGS")
VERSIONS = sorted(path.name for path in Path(FOLDER).glob("[0-9]*")) if FOLDER else ["none"]
SYMBOLS = (
    *(f"createInfer{name}_INTERNAL" for name in ("Builder", "Refitter", "Runtime")),
    *(f"createNvOnnx{name}_INTERNAL" for name in ("Parser", "ParserRefitter")),
    *("getBuilderPluginRegistry", "getNvOnnxParserVersion", "getPluginRegistry"),
    "initLibNvInferPlugins",
    *("_ZN11nvuffparser15createUffParserEv", "_ZN11nvuffparser8FieldMapC1EPKcPKvNS_9FieldTypeEi"),
    *("_ZN14nvcaffeparser117createCaffeParserEv", "_ZN14nvcaffeparser123shutdownProtobufLibraryEv"),
)
# For each [class, member], null if it is missing, and else its docstring if it is a function.
LOOK_UP = """
import functools, importlib, json, sys
api = importlib.import_module(sys.argv[1])
def look_up(kind, name):
    member = functools.reduce(lambda a, b: getattr(a, b, None), [*kind.split("."), name], api)
    return None if member is None else member.__doc__ if callable(member) else ""
print(json.dumps([look_up(*pair) for pair in json.load(sys.stdin)]))
"""
SPELLINGS = {"bytes": "buffer", "tuple": "tuple|Dims", "int": r"\bint|SupportsInt"}


def takes(signature, arguments):
    parameters = re.sub(r"<.*?>", "", signature).split(", ")[1:]
    kinds = [type(argument).__name__ for argument in arguments]
    return (
        len(kinds) <= len(parameters)
        and all("=" in parameter for parameter in parameters[len(kinds) :])
        and all(
            re.search(SPELLINGS.get(kind, kind), parameter.partition(":")[2], re.IGNORECASE)
            for kind, parameter in zip(kinds, parameters, strict=False)
        )
    )


def check_calls(gpu, name, version, module, environment):
    api, kit = gpu.use(name, version), Path(shutil.copytree(RELEASED, "kit"))
    manifest = json.loads((kit / "kit.json").read_text())
    (kit / "kit.json").write_text(json.dumps(manifest | {"sparse_layers": 1}))
    gpu.capability = 8, 0  # which TensorRT for RTX must be told of
    assert script.main(kit, ["--seconds", "0"]) == 0
    api.builds = "unparsed"
    assert script.main(kit, ["--rebuild"]) == 2

    used = {(kind, member, repr(list(map(type, a or ())))): a for kind, member, a in api.used}
    pairs = json.dumps([key[:2] for key in used])
    command = [sys.executable, "-c", LOOK_UP, module]
    found = subprocess.check_output(command, input=pairs, env=os.environ | environment, text=True)
    assert {"SPARSE_WEIGHTS", "execute_async_v3", "get_engine_information"} <= {
        key[1] for key in used
    }
    for ((kind, member, _), arguments), text in zip(used.items(), json.loads(found), strict=True):
        assert text is not None, f"there is no {kind}.{member}"
        signatures = re.findall(rf"{member}\((self: .*)\) ->", text)
        if arguments is None:
            assert not signatures, f"{kind}.{member} must be called"
        else:
            assert any(takes(own, arguments) for own in signatures), (signatures, arguments)


@pytest.mark.parametrize("version", VERSIONS)
def test_tensorrt_takes_every_call(mock_gpu, cli, version):
    if not FOLDER or not shutil.which("cc"):
        pytest.skip("needs a C compiler, and the bindings that .ci/run installs on x86-64")
    Path("empty.c").write_text("".join(f"void *{name}(void) {{ return 0; }}" for name in SYMBOLS))
    subprocess.run(["cc", "-shared", "-fPIC", "empty.c", "-o", "empty.so"], check=True)
    for library in ("nvinfer", "nvinfer_plugin", "nvonnxparser", "nvparsers"):
        shutil.copy("empty.so", f"lib{library}.so.{version.split('.')[0]}")
    paths = {"LD_LIBRARY_PATH": os.getcwd(), "PYTHONPATH": str(Path(FOLDER, version))}
    check_calls(mock_gpu, "tensorrt", version, "tensorrt_bindings", paths)


def test_tensorrt_for_rtx_takes_every_call(cli, request):
    pytest.importorskip("tensorrt_rtx")
    check_calls(request.getfixturevalue("mock_gpu"), "tensorrt_rtx", "1.7", "tensorrt_rtx", {})
