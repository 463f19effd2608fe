"""Errors as gRPC status codes, and back."""

from __future__ import annotations

from grpc import StatusCode

from neuroloom.core import errors

_CODES: dict[type[errors.NeuroloomError], StatusCode] = {
    errors.InputError: StatusCode.INVALID_ARGUMENT,
    errors.MissingInputError: StatusCode.NOT_FOUND,
    errors.NotReadyError: StatusCode.FAILED_PRECONDITION,
    errors.RunLockedError: StatusCode.ABORTED,
    errors.EditConflictError: StatusCode.ABORTED,
    errors.AuthenticationError: StatusCode.UNAUTHENTICATED,
    errors.ForbiddenError: StatusCode.PERMISSION_DENIED,
    errors.BusyError: StatusCode.RESOURCE_EXHAUSTED,
    errors.CancelledError: StatusCode.CANCELLED,
    errors.TaskFailedError: StatusCode.INTERNAL,
    errors.ServerError: StatusCode.UNAVAILABLE,
}


def code_of(error: errors.NeuroloomError) -> StatusCode:
    return next(
        (_CODES[kind] for kind in type(error).__mro__ if kind in _CODES), StatusCode.INTERNAL
    )


def error_of(code: StatusCode, message: str) -> errors.NeuroloomError:
    if code == StatusCode.CANCELLED and not message.endswith("."):
        return errors.ServerError(message)  # gRPC's own words, for a server that is shutting down
    return next((kind for kind in _CODES if _CODES[kind] == code), errors.ServerError)(message)


def call_lost(method: str) -> errors.ServerError:
    is_edit = method == "EditSegments"
    remedy = "Repeat it with its request id, or look for the edit in the log."
    remedy = remedy if is_edit else "Repeat it."
    return errors.ServerError(f"The server lost the process that had this call. {remedy}")
