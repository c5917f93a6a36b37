import json
import subprocess
import sys

from leanbeat.ecg.simulate import simulate_record


def test_with_standard_error_closed_stream_prints_only_json():
    command = [
        "sh",
        "-c",
        '"$0" -m leanbeat stream --fs 360 --encoding float32 2>&-',
        sys.executable,
    ]
    samples = simulate_record(1, 30).signal_mv.astype("<f4").tobytes()
    lines = subprocess.check_output(command, input=samples).splitlines()
    assert sum("label" in json.loads(line) for line in lines) >= 25
