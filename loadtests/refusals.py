"""Every RPC with no token and a wrong one, and with each of its URIs outside the root in turn."""

from collections import Counter

import grpc

import neuroloom
from loadtests.setting import OPTIONS, conclude, parser_of, scratch
from neuroloom.api.catalogue import OPERATIONS
from neuroloom.client import Client
from neuroloom.serving.rpc.catalogue import RPCS
from tests.rigs.buckets import emulated_storage
from tests.rigs.servers import raw_call, serving

TOKEN = "the-right-token"


def uri_fields(message, within=()):
    """The path to each field that names a file, however deep."""
    for field in message.fields:
        names_file = field.name.endswith(("_uri", "_uris", "model", "models"))
        if field.message_type and field not in within:
            yield from uri_fields(field.message_type, (*within, field))
        elif field.type == field.TYPE_STRING and (names_file or field.name == "start"):
            yield (*within, field)


def request_of(values):
    request = {}
    for (*parents, field), value in values.items():
        inner = request
        for parent in parents:
            if parent.is_repeated:
                (inner,) = inner.setdefault(parent.name, [{}])
            else:
                inner = inner.setdefault(parent.name, {})
        inner[field.name] = [value] if field.is_repeated else value
    return request


def are_rivals(first, second):
    """Whether two paths part in a `oneof`, so that setting one would clear the other."""
    for a, b in zip(first, second, strict=False):
        if a != b:
            return a.containing_oneof is not None and a.containing_oneof == b.containing_oneof
    return False


def with_operation(method, request):
    """A call with several operations refuses a request that names none, whatever its paths."""
    selectors = [op.selector for op in OPERATIONS.values() if op.method == method and op.selector]
    if not selectors or any(selector[0] in request for selector in selectors):
        return request
    return request | {min(selectors, key=len)[0]: {}}


def attempts(root, outside, bucket, tiny):
    """Each call's method, token, fields, and the status that it must get."""
    inside = {"run_uri": root / "run", "images_uri": root / "images.npy"}
    ways_out = [outside / "new", root / ".." / "new", root / "link" / "new", f"{bucket}/new"]
    for method, rpc in RPCS.items():
        fields = list(uri_fields(rpc.request.DESCRIPTOR))
        allowed = {path: str(inside[path[-1].name]) for path in fields if path[-1].name in inside}
        for token in (None, "wrong", TOKEN[:-1]):
            yield method, token, request_of(allowed), "UNAUTHENTICATED"
        for path in fields:
            others = {other: uri for other, uri in allowed.items() if not are_rivals(other, path)}
            for uri in ways_out[:1] if tiny else ways_out:
                request = with_operation(method, request_of(others | {path: str(uri)}))
                yield method, TOKEN, request, "PERMISSION_DENIED"


def files_in(folder):
    return {path: path.lstat().st_mtime_ns for path in folder.rglob("*")}


def main(tiny):
    with scratch(tiny) as folder, scratch(tiny=True) as logs, emulated_storage() as emulator:
        root, outside, bucket = folder / "tissue", folder / "outside", emulator.new_bucket()
        outside.mkdir()
        (root / "link").symlink_to(outside)
        neuroloom.run(root / "images.npy", root / "run", until="align", workers=1, **OPTIONS)
        with (
            serving(logs, "--root", root, NEUROLOOM_TOKEN=TOKEN) as server,
            Client(server.address, token=TOKEN) as client,
            grpc.insecure_channel(f"127.0.0.1:{server.port}") as channel,
        ):
            client.status(root / "run")
            before, answers, wrong = files_in(folder), Counter(), 0
            for method, token, fields, expected in attempts(root, outside, bucket, tiny):
                try:
                    raw_call(channel, method, token, **fields)
                    code = "OK"
                except grpc.RpcError as failure:
                    code = failure.code().name
                answers[code] += 1
                if code != expected:
                    wrong += 1
                    print(f"{method} {fields}: {code}, not {expected}")
        written = len(files_in(folder).items() ^ before.items()) + len(emulator.names(bucket))
        logged = TOKEN[:-1] in server.log.read_text()
    print(f"{dict(answers)}; files changed: {written}; a token in the log: {logged}")
    conclude(not (wrong or written or logged), "all refused, nothing written")


if __name__ == "__main__":
    main(parser_of(__doc__).parse_args().tiny)
