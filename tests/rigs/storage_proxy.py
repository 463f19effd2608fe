"""Stands before the Cloud Storage emulator, and adds what the real service has and it lacks:
generation preconditions, access rules, and failures.
"""

import http.client
import json
import random
import re
import socket
import threading
import time
from collections import Counter
from contextlib import nullcontext
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

FAULTS = ("429", "503", "cut before", "cut after")


class StorageProxy(ThreadingHTTPServer):
    request_queue_size = 256

    def __init__(self, upstream_port):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream_port = upstream_port
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.fault_rate, self.faults, self.injected = 0.0, FAULTS, Counter()
        self.random = random.Random(0)
        self.bits_per_second = None
        """The most at which each request's body is taken."""
        self.chunk_answers = {}
        """The real service ignores a chunk that it has already. The emulator would append it."""
        self.access = {}
        """By bucket: `public` can only be read, `private` needs a login, `401` refuses all,
        `paying` is Requester Pays, and `throttled` lets an object be written once a second.
        `401 to logins` and `403 to logins` serve only anonymous requests."""
        self.written_at = {}
        self.logins = Counter()
        """The requests that carried a login, by bucket."""
        self.sent = Counter()
        """The bytes of the answers, by bucket."""
        self.requests = Counter()
        """By bucket, kind, and the object's name or the listed prefix."""
        self.changing = threading.Lock()

    def handle_error(self, request, client_address):
        """Clients are killed on purpose."""


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def setup(self):
        super().setup()
        self.upstream = http.client.HTTPConnection("127.0.0.1", self.server.upstream_port)

    def finish(self):
        self.upstream.close()
        super().finish()

    def do_GET(self):
        proxy, body = self.server, self.read_body()
        is_unlucky = proxy.random.random() < proxy.fault_rate
        fault = proxy.random.choice(proxy.faults) if is_unlucky else None
        proxy.injected[fault] += 1
        if fault in ("429", "503"):
            self.reply(*_error(int(fault)))
        elif fault == "cut before":
            self.cut()
        else:
            self.reply(*self.answer(body), cut=fault == "cut after")

    do_POST = do_PUT = do_PATCH = do_DELETE = do_GET

    def read_body(self):
        size, rate = int(self.headers.get("Content-Length", 0)), self.server.bits_per_second
        if rate is None:
            return self.rfile.read(size)
        body, started = bytearray(), time.monotonic()
        while len(body) < size:
            if not (block := self.rfile.read(min(size - len(body), 2**16))):
                raise ConnectionError("The client gave up.")
            body += block
            time.sleep(max(started + 8 * len(body) / rate - time.monotonic(), 0))
        return bytes(body)

    def answer(self, body):
        if not (span := self.headers.get("Content-Range")):
            return self.first_answer(body)
        if (self.path, span) not in self.server.chunk_answers:
            self.server.chunk_answers[self.path, span] = self.first_answer(body)
        return self.server.chunk_answers[self.path, span]

    def first_answer(self, body):
        url = urlsplit(self.path)
        if url.path == "/token":
            return 400, {}, b'{"error": "invalid_grant", "error_description": "Expired."}'
        query = dict(parse_qsl(url.query))
        bucket, name = re.search(r"/b/?([^/]*)(?:/o/(.+))?", url.path).groups()
        self.count(bucket, unquote(name or ""), query, body)
        if refusal := self.refusal(bucket):
            return _error(refusal)
        if (rule := self.server.access.get(bucket)) == "paying":
            return _error(400, "Bucket is a requester pays bucket but no user project provided.")
        if rule == "throttled" and self.command == "POST":
            key = bucket, query.get("name") or _name_in(body)
            if time.monotonic() < self.server.written_at.get(key, -1) + 1:
                self.server.injected["throttled"] += 1
                return _error(429)
            self.server.written_at[key] = time.monotonic()
        required = query.pop("ifGenerationMatch", None)
        with nullcontext() if self.command == "GET" else self.server.changing:
            if required is not None:
                name = unquote(name) if name else query.get("name") or _name_in(body)
                status, _, found = self.send("GET", f"/storage/v1/b/{bucket}/o/{quote(name, '')}")
                if status == 404 and self.command != "POST":
                    return _error(404)
                if json.loads(found).get("generation", "0") != required:
                    return _error(412)
            answer = self.send(self.command, f"{url.path}?{urlencode(query)}", body, self.headers)
        with self.server.changing:
            self.server.sent[bucket] += len(answer[2])
        return answer

    def count(self, bucket, name, query, body):
        if self.command == "GET":
            key = ("reads", name) if name else ("listings", query.get("prefix", ""))
        elif query.get("uploadType") == "multipart":
            key = "writes", query.get("name") or _name_in(body)
        else:
            key = "deletions" if self.command == "DELETE" else "writes", query.get("name", name)
        with self.server.changing:
            self.server.requests[bucket, *key] += 1

    def refusal(self, bucket):
        rule, has_login = self.server.access.get(bucket), "Authorization" in self.headers
        self.server.logins[bucket] += has_login
        if rule == "401" or (rule == "private" and not has_login):
            return 401
        if rule in ("401 to logins", "403 to logins") and has_login:
            return int(rule[:3])
        if rule == "public" and self.command != "GET":
            return 403 if has_login else 401
        return None

    def send(self, method, path, body=None, headers=()):
        self.upstream.request(method, path, body, dict(headers))
        response = self.upstream.getresponse()
        return response.status, dict(response.getheaders()), response.read()

    def reply(self, status, headers, body, cut=False):
        """A cut answer is half sent: the request took effect, but the client cannot know."""
        if cut and not body:
            return self.cut()
        self.send_response(status)
        for name, value in headers.items():
            if name.lower() not in ("date", "content-length", "transfer-encoding"):
                self.send_header(name, value)
        self.send_header("Content-Length", len(body))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if cut else body)
        return self.cut() if cut else None

    def cut(self):
        self.close_connection = True
        self.connection.shutdown(socket.SHUT_RDWR)


def _error(status, message="From the proxy"):
    body = json.dumps({"error": {"code": status, "message": message}}).encode()
    return status, {"Content-Type": "application/json"}, body


def _name_in(multipart):
    return json.loads(re.search(rb"\r\n\r\n(\{.*?\})\r\n--", multipart, re.S)[1])["name"]
