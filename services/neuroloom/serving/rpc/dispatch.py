"""Finds the operation that a request asks for, and carries it out."""

from __future__ import annotations

from typing import Any

from neuroloom.api.catalogue import OPERATIONS
from neuroloom.api.operation import Operation
from neuroloom.core.errors import InputError, ServerError
from neuroloom.core.progress import OnProgress
from neuroloom.proofreading.origin import Origin, editing_from
from neuroloom.serving.access.caller import current_caller
from neuroloom.serving.rpc.catalogue import rpc_of
from neuroloom.serving.rpc.pages import is_paged, pages_of
from neuroloom.serving.rpc.requests import arguments_from
from neuroloom.serving.rpc.responses import response_fields
from neuroloom.store.run import Run


def operation_for(method: str, request: Any) -> Operation | None:
    """Returns the request's operation, or None for the RPCs about runs, which the queue answers."""
    candidates = [op for op in OPERATIONS.values() if op.method == method and not op.run_request]
    for operation in candidates:
        if _selects(request, operation):
            return operation
    if candidates:
        *others, last = dict.fromkeys(operation.selector[0] for operation in candidates)
        raise InputError(f"The request has no operation. Set {', '.join(others)} or {last}.")
    return None


def service_of(operation: Operation) -> str:
    return operation.service or rpc_of(operation).service


def answer(method: str, request: Any, progress: OnProgress) -> list[dict[str, Any]]:
    """The fields of the call's responses, apart from progress."""
    if (operation := operation_for(method, request)) is None:
        raise ServerError(f"This server has no operation for the call {method}. Upgrade it.")
    arguments = arguments_from(operation, request)
    if operation.reports_progress:
        arguments["progress"] = progress
    origin = _origin_of(method)
    with editing_from(origin):
        result = _made_before(method, origin, arguments) or operation.function(**arguments)
    if method == "ListEdits":
        result = result[request.after_edit :]
    if is_paged(method, request):
        return pages_of(result, request)
    return response_fields(operation, result)


def _origin_of(method: str) -> Origin:
    if (caller := current_caller()) is None:
        return Origin()
    return Origin(caller.name, caller.request_id, caller.request_digest, method == "EditSegments")


def _made_before(method: str, origin: Origin, arguments: dict[str, Any]) -> Any:
    """The result of a repeated request for edits. A replay finds its earlier edits by itself."""
    if origin.request_id is None or method not in ("EditSegments", "Proofread"):
        return None
    from neuroloom.proofreading.edits import shown_edit  # only a replica that edits needs it

    run = Run.open(arguments["run"])
    with run.reading():
        made = [shown_edit(entry) for entry in origin.made_among(run.edits.entries())]
    return made[0] if made and origin.makes_one_edit else made


def _selects(request: Any, operation: Operation) -> bool:
    for name in operation.selector:
        if not request.HasField(name):
            return False
        request = getattr(request, name)
    return True
