import hashlib
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from leanbeat.base.errors import LeanbeatError, Unreachable
from leanbeat.ecg.datasets import download, mitdb


@pytest.fixture
def server(database, tmp_path, monkeypatch):
    files = {name: (database / name).read_bytes() for name in mitdb.DATABASE.files}
    sums = "".join(f"{hashlib.sha256(data).hexdigest()} {name}\n" for name, data in files.items())
    state = SimpleNamespace(files=files | {"SHA256SUMS.txt": sums.encode()}, asked=[], faults={})

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            name = self.path.removeprefix("/mitdb/1.0.0/")
            state.asked.append(name)
            if fault := state.faults.pop(name, None):
                return time.sleep(0.5) if fault == "slow" else self.send_error(fault)
            self.send_response(200 if name in state.files else 503)
            self.end_headers()
            self.wfile.write(state.files.get(name, b""))

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as httpd:
        threading.Thread(target=httpd.serve_forever, daemon=True).start()
        monkeypatch.setenv("LEANBEAT_MIRROR", f"http://127.0.0.1:{httpd.server_port}")
        monkeypatch.setenv("LEANBEAT_CACHE", str(tmp_path))
        monkeypatch.setattr(download, "PAUSE_S", 0)
        yield state
        httpd.shutdown()


def test_the_database_is_downloaded_once_with_progress(server, database):
    reports = []
    folder = mitdb.DATABASE.locate(progress=lambda *report: reports.append(report))
    assert mitdb.DATABASE.fingerprint(folder) == mitdb.DATABASE.fingerprint(database)
    assert reports[-1] == ("downloading", 144, 144)
    server.asked.clear()
    assert mitdb.DATABASE.locate() == folder and not server.asked


def test_a_broken_download_carries_on_where_it_stopped(server):
    held_back = server.files.pop("233.dat")
    with pytest.raises(LeanbeatError, match=r"broke off at .*233\.dat"):
        mitdb.DATABASE.locate()
    server.files["233.dat"] = held_back
    server.asked.clear()
    mitdb.DATABASE.locate()
    assert server.asked == ["SHA256SUMS.txt", "233.dat", "233.atr", "234.hea", "234.dat", "234.atr"]


def test_a_file_with_the_wrong_checksum_is_not_kept(server, tmp_path):
    server.files["100.dat"] += b"!"
    with pytest.raises(LeanbeatError, match="wrong checksum"):
        mitdb.DATABASE.locate()
    assert {path.name for path in (tmp_path / "mitdb").iterdir()} == {"SHA256SUMS.txt", "100.hea"}


def test_a_sign_in_page_counts_as_no_network(server):
    server.files["SHA256SUMS.txt"] = b"<html>Welcome to the guest network</html>"
    with pytest.raises(Unreachable):
        mitdb.DATABASE.locate()


def test_a_server_that_never_answers_counts_as_no_network(monkeypatch):
    monkeypatch.setattr(download, "FIRST_ANSWER_S", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("LEANBEAT_MIRROR", f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(Unreachable):
            mitdb.DATABASE.locate()


@pytest.mark.parametrize("fault", ["slow", 503, 429])
def test_one_slow_or_busy_answer_is_asked_for_again(server, database, monkeypatch, fault):
    monkeypatch.setattr(download, "FIRST_ANSWER_S", 0.4)
    server.faults |= {"SHA256SUMS.txt": fault, "100.dat": fault}
    assert mitdb.DATABASE.fingerprint(mitdb.DATABASE.locate()) == mitdb.DATABASE.fingerprint(
        database
    )
    assert not server.faults
