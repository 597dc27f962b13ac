"""Fake PhysioNet server on the loopback interface."""

import socket
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

from fetalview.core import Beats, Channel, Heart, Recording
from fetalview.formats.physionet import URL_ENV_VAR
from fetalview.formats.writing import write_recording


class MirrorHandler(SimpleHTTPRequestHandler):
    def do_GET(self):
        if self.path.endswith("r04.edf"):  # Truncate the response at 50 %.
            self.send_response(200)
            self.send_header("Content-Length", "1000")
            self.end_headers()
            self.wfile.write(b"0" * 500)
        else:
            super().do_GET()

    def log_message(self, *arguments):
        pass


class MirrorServer(ThreadingHTTPServer):
    def handle_error(self, request, address):
        """Ignore the connection error that a cancelled download causes."""


def set_mirror_port(monkeypatch, port):
    monkeypatch.setenv(URL_ENV_VAR, f"http://127.0.0.1:{port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    root = tmp_path / "mirror"
    challenge_directory, adfecgdb_directory = (
        root / "challenge-2013/1.0.0/set-a",
        root / "adfecgdb/1.0.0",
    )
    channel = Channel.from_samples("AECG1", 1000, np.sin(np.arange(100_000)))
    recording = Recording((channel,), beats=(Beats([1, 1.5, 2], Heart.FETAL),))
    for path, records in (
        (challenge_directory / "a01.hea", "a01\n"),
        (adfecgdb_directory / "r01.edf", "r01.edf\nr04.edf\n"),
    ):
        path.parent.mkdir(parents=True)
        write_recording(recording, path)
        path.with_name("RECORDS").write_text(records)
    (adfecgdb_directory / "r01.edf.qrs").write_bytes(
        (challenge_directory / "a01.fqrs").read_bytes()
    )
    with MirrorServer(("127.0.0.1", 0), partial(MirrorHandler, directory=root)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        set_mirror_port(monkeypatch, server.server_port)
        yield
        server.shutdown()


@pytest.fixture
def no_network(monkeypatch):
    with socket.socket() as unused_socket:
        unused_socket.bind(("127.0.0.1", 0))
        set_mirror_port(monkeypatch, unused_socket.getsockname()[1])
