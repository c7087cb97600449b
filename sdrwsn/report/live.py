"""The live page's server. It hands out the latest snapshot, so a slow browser only sees fewer."""

import socketserver
import threading
import time
from contextlib import suppress
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from typing import Any

from typing_extensions import Self

from sdrwsn._errors import InputError
from sdrwsn._json import encode_json
from sdrwsn.monitoring.trend import Trend, point_of

_MOST_CONNECTIONS = 32
_ASSETS = {
    "/": ("live.html", "text/html"),
    "/live.css": ("live.css", "text/css"),
    "/live.js": ("live.js", "text/javascript"),
}


class LivePage(ThreadingHTTPServer):
    """Serves on loopback while used as a context manager."""

    block_on_close = False

    def __init__(self, port: int) -> None:
        try:
            super().__init__(("127.0.0.1", port), _Handler)
        except OSError as error:
            raise InputError(f"cannot serve the page on port {port}: {error.strerror}") from None
        self.url = f"http://127.0.0.1:{self.server_port}/"
        self._latest: tuple[dict[str, Any], float] | None = None
        self._trend = Trend()
        self._places = threading.BoundedSemaphore(_MOST_CONNECTIONS)

    def publish(self, snapshot: dict[str, Any]) -> None:
        """One from another host brings its `age_s`, and at first the `past` that led up to it."""
        snapshot = dict(snapshot)
        for point in (*snapshot.pop("past", ()), point_of(snapshot)):
            self._trend.add(point)
        snapshot |= {"history": list(self._trend.recent), "trend": list(self._trend.whole)}
        own_age_s = snapshot["time"] - snapshot.get("progress_time", snapshot["time"])
        self._latest = snapshot, time.monotonic() - snapshot.get("age_s", own_age_s)

    @property
    def latest(self) -> bytes:
        """With its age by now, so that a reload cannot make old figures look new."""
        if self._latest is None:
            return b"{}"
        snapshot, made_at = self._latest
        return encode_json(snapshot | {"age_s": time.monotonic() - made_at})

    def server_bind(self) -> None:
        # HTTPServer's own would look the host's name up.
        socketserver.TCPServer.server_bind(self)
        self.server_port = self.server_address[1]

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._places.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with suppress(OSError):  # A browser that has gone away.
                super().finish_request(request, client_address)
        finally:
            self._places.release()

    def __enter__(self) -> Self:
        threading.Thread(target=self.serve_forever, args=(0.1,), name="page", daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    server: LivePage
    timeout = 5

    def do_GET(self) -> None:
        # Another site could point its own name at 127.0.0.1, and so read the page.
        if self.headers.get("Host", "").partition(":")[0] not in ("127.0.0.1", "localhost"):
            self.send_error(HTTPStatus.FORBIDDEN)
        elif self.path == "/snapshot.json":
            self._send(self.server.latest, "application/json")
        elif self.path in _ASSETS:
            name, kind = _ASSETS[self.path]
            self._send((resources.files("sdrwsn.report") / "page" / name).read_bytes(), kind)
        else:
            self.send_error(HTTPStatus.NOT_FOUND)

    def log_message(self, *_: Any) -> None:
        pass

    def _send(self, body: bytes, kind: str) -> None:
        self.send_response(HTTPStatus.OK)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", "default-src 'self'; img-src data:")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)
