"""The viewer's HTTP server. It answers only local requests that have the secret in their URL.

The `neuroglancer` package's own server is not used: it is one for the whole process, answers to
any host name, and has a route that hands out the user's cloud credentials.

A run keeps its port, so that bookmarks lead to it. The secret is new at each start: while the
viewer is stopped, another user could listen on that port, and would be sent the old one.
"""

from __future__ import annotations

import gzip
import hashlib
import io
import json
import re
import secrets
import traceback
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import IO
from urllib.parse import unquote

from neuroloom.core.edits import login_name
from neuroloom.core.errors import NeuroloomError, first_line
from neuroloom.viewer.site import Site

_LONGEST_REQUEST, _SENT_AT_ONCE = 2**16, 2**22
_RANGE = re.compile(r"bytes=(\d{0,20})-(\d{0,20})", re.ASCII)
_RAW_CHUNK = re.compile(r"data/\w+/segments/s\d+/.*")
# Any port, since an SSH tunnel may change it.
_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
# Neuroglancer's client starts only at an address of this form.
_PATH = re.compile(r"/v/([\w-]+)/(.*)", re.ASCII)
# Below the ports that the system hands out, and those of Kubernetes' nodes.
_PORTS = range(20_000, 30_000)
_RESUMING = b'<!doctype html><title>Neuroloom</title><body><script src="/resume.js"></script>'
_TYPES = {
    "html": "text/html; charset=utf-8",
    "js": "text/javascript; charset=utf-8",
    "css": "text/css; charset=utf-8",
    "wasm": "application/wasm",
}
_HEADERS = {
    # Neuroglancer compiles its readers of annotations at run time.
    "Content-Security-Policy": "default-src 'self'; script-src 'self' 'unsafe-eval'; "
    "style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; frame-ancestors 'none'; "
    "base-uri 'none'; form-action 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class Server(ThreadingHTTPServer):
    request_queue_size = 64

    def __init__(self, site: Site, run_key: str, port: int) -> None:
        self.site, self.secret = site, f"{run_key}-{secrets.token_urlsafe(24)}"
        super().__init__(("127.0.0.1", port), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v/{self.secret}/"

    def stop(self) -> None:
        self.shutdown()
        self.server_close()


def listening(site: Site, run_name: str, port: int) -> Server:
    """With port 0, it takes the first free one of a few that follow from the run and the user."""
    key = hashlib.sha256(f"{login_name()} {run_name}".encode(errors="replace")).hexdigest()[:8]
    for step in range(0 if port else 5):
        with suppress(OSError):
            return Server(site, key, _PORTS[(int(key, 16) + step) % len(_PORTS)])
    return Server(site, key, port)


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 60
    disable_nagle_algorithm = True

    def handle(self) -> None:
        with suppress(ConnectionError):  # the page gives up chunks that leave the view
            super().handle()

    def log_message(self, format: str, *args: object) -> None:
        """Logs nothing, because the URLs hold the secret."""

    def do_GET(self) -> None:
        self._answer()

    def do_POST(self) -> None:
        self._answer()

    def _answer(self) -> None:
        host, path = self.headers["Host"] or "", _PATH.fullmatch(self.path.partition("?")[0])
        if not _HOST.fullmatch(host) or self.headers["Origin"] not in (None, f"http://{host}"):
            return self._refuse(403, "Open the address that `neuroloom view` printed.")
        if self.path == "/resume.js":
            return self._send(200, _TYPES["js"], self.server.site.resuming_script)
        if not (path and secrets.compare_digest(path[1], self.server.secret)):
            if path and not path[2]:  # a bookmark, from before a restart
                return self._send(404, _TYPES["html"], _RESUMING)
            return self._refuse(404, "Open the address that `neuroloom view` printed.")
        name = unquote(path[2] or "index.html")
        try:
            content = self._content(name)
        except NeuroloomError as error:
            return self._refuse(400, str(error))
        except Exception as error:
            traceback.print_exc()
            return self._refuse(500, f"That failed ({first_line(error)}). See the terminal.")
        if content is None:
            return self._refuse(404, "There is no such file.")
        # Raw labels shrink a hundredfold, which matters through a tunnel.
        if isinstance(content, bytes) and _RAW_CHUNK.fullmatch(name) and self._takes_gzip():
            zipped = {"Content-Encoding": "gzip"}
            return self._send(200, "application/octet-stream", gzip.compress(content, 1), zipped)
        # Nothing from the run can become a page or a script.
        kind = None if "/" in name else _TYPES.get(name.rpartition(".")[2])
        with io.BytesIO(content) if isinstance(content, bytes) else content as file:
            return self._send_range(file, kind or "application/octet-stream")

    def _send_range(self, file: IO[bytes], kind: str) -> None:
        """Sends the bytes that the header `Range` asks for, or else all."""
        size = file.seek(0, io.SEEK_END)
        headers = {"Content-Type": kind, "Accept-Ranges": "bytes"}
        span = _span(self.headers["Range"] or "", size) if self.command == "GET" else None
        if span is None:
            status, span = 200, range(size)
        elif span:
            status = 206
            headers["Content-Range"] = f"bytes {span[0]}-{span[-1]}/{size}"
        else:
            status = 416
            headers["Content-Range"] = f"bytes */{size}"
        self._begin(status, headers | {"Content-Length": str(len(span))})
        for start in span[::_SENT_AT_ONCE]:
            file.seek(start)
            self.wfile.write(file.read(min(_SENT_AT_ONCE, span.stop - start)))

    def _content(self, name: str) -> bytes | IO[bytes] | None:
        if self.command == "GET":
            return self.server.site.get(name)
        length = self.headers["Content-Length"] or ""
        if name != "action" or not length.isdecimal() or int(length) > _LONGEST_REQUEST:
            return None
        return self.server.site.post(self.rfile.read(int(length)))

    def _takes_gzip(self) -> bool:
        return "gzip" in (self.headers["Accept-Encoding"] or "") and not self.headers["Range"]

    def _refuse(self, status: int, message: str) -> None:
        self._send(status, "application/json", json.dumps({"error": message}).encode())

    def _send(
        self, status: int, kind: str, content: bytes, headers: dict[str, str] | None = None
    ) -> None:
        described = {"Content-Type": kind, "Content-Length": str(len(content))}
        self._begin(status, described | (headers or {}))
        self.wfile.write(content)

    def _begin(self, status: int, headers: dict[str, str]) -> None:
        self.send_response(status)
        for name, value in (_HEADERS | headers).items():
            self.send_header(name, value)
        self.end_headers()


def _span(header: str, size: int) -> range | None:
    """Returns the bytes of a file that a `Range` names, or None if it is not one valid range."""
    if not (found := _RANGE.fullmatch(header)) or not any(found.groups()):
        return None
    first, last = found.groups()
    if not first:
        return range(max(size - int(last), 0), size)
    if not last:
        return range(int(first), size)
    return range(int(first), min(int(last) + 1, size)) if int(first) <= int(last) else None
