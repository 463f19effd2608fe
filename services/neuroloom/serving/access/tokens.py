"""The token that every call but the health check needs."""

from __future__ import annotations

import hashlib
import os
import secrets
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import platformdirs

from neuroloom.core.errors import AuthenticationError, InputError
from neuroloom.serving.access.caller import Caller

TOKEN_VARIABLE = "NEUROLOOM_TOKEN"


def token_path() -> Path:
    return platformdirs.user_config_path("neuroloom") / "token"


def checked_token(token: str, origin: str) -> str:
    token = token.strip()
    if not token or not token.isascii() or not token.isprintable():
        raise InputError(f"The token in {origin} is empty or not printable ASCII. Replace it.")
    return token


def configured_token() -> str | None:
    token = os.environ.get(TOKEN_VARIABLE)
    return checked_token(token, TOKEN_VARIABLE) if token else None


def stored_token() -> str | None:
    path = token_path()
    try:
        return checked_token(path.read_text(errors="replace"), str(path))
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read ({error.strerror}). Set {TOKEN_VARIABLE}."
        ) from error


def server_token() -> str:
    """The configured token, or the user's stored one, which is made on first use."""
    if token := configured_token():
        return token
    path = token_path()
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Linking a finished private file never shows half a token, and never replaces one.
        with tempfile.NamedTemporaryFile("w", dir=path.parent) as file, suppress(FileExistsError):
            print(secrets.token_urlsafe(32), file=file, flush=True)
            os.link(file.name, path)
        path.chmod(0o600)
    except OSError as error:
        raise InputError(
            f"{path} cannot be written ({error.strerror}). Set {TOKEN_VARIABLE}."
        ) from error
    return checked_token(path.read_text(errors="replace"), str(path))


def required_digest() -> bytes:
    """For a server that has no `neuroloom serve` to hand it one, as in Kubernetes."""
    if token := configured_token():
        return digest(token)
    raise InputError(f"{TOKEN_VARIABLE} is not set on the head node. Set it to a long secret.")


def digest(token: str) -> bytes:
    """Replicas get only this, so that Ray's logs and state never hold the token."""
    return hashlib.sha256(token.encode()).digest()


def authenticate(authorization: str, callers: Mapping[bytes, Caller]) -> Caller:
    """Looks the token up by its digest, so the time that this takes tells nothing of a secret."""
    scheme, _, token = authorization.partition(" ")
    caller = callers.get(digest(token.strip()))
    if caller is None or scheme.lower() != "bearer" or not token.strip():
        raise AuthenticationError(
            f"The server refused the call: its token is missing or wrong. Set {TOKEN_VARIABLE} to "
            "your token, or send the metadata `authorization: Bearer TOKEN`."
        )
    return caller
