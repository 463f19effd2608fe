"""One Cloud Storage bucket's objects, with retries and plain errors."""

from __future__ import annotations

import io
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import requests
from google.api_core import exceptions
from google.auth.credentials import AnonymousCredentials
from google.auth.exceptions import GoogleAuthError, RefreshError, TransportError
from google.auth.transport.requests import AuthorizedSession
from google.cloud import storage
from google.cloud.storage.exceptions import DataCorruption
from google.cloud.storage.retry import DEFAULT_RETRY

from neuroloom.core.errors import MissingInputError, StorageError, first_line
from neuroloom.locations import login, traffic
from neuroloom.locations.transfers import SMALL_BYTES, BlockwiseAdapter, Patience

T = TypeVar("T")

PATIENCE_SECONDS = 120.0
FIRST_PATIENCE_SECONDS = 15.0
"""Retries end sooner until the service has answered once, since there may be no network."""
CHUNK_BYTES = 8 * 2**20
"""A larger upload goes in requests of this size, and a failure costs only one of them."""
STALL_SECONDS = 60
"""How long a large upload may send nothing before its request is made again."""

_CONNECTIONS = 64
_ONE_TRY: dict[str, Any] = {"retry": None, "timeout": (5, 60)}
_FIELDS = "items(name,size,generation,updated,contentEncoding),prefixes,nextPageToken"


class GenerationError(Exception):
    """The object is not in the generation that the call required."""


@dataclass(frozen=True)
class Stored:
    """The metadata of one generation of an object."""

    key: str
    size: int
    generation: int
    updated: float
    """The time of the last write, by the service's clock."""
    is_gzipped: bool


class Bucket:
    def __init__(self, name: str) -> None:
        # The client would ask for the bucket's metadata, which the role objectUser may not read.
        os.environ.setdefault("DISABLE_GCS_PYTHON_CLIENT_OTEL_BUCKET_METADATA", "true")
        self._name, self._credentials = name, login.find_credentials()
        # After a 401 the session renews the login, which fails where there is none.
        renewing = () if isinstance(self._credentials, AnonymousCredentials) else (401,)
        session = AuthorizedSession(self._credentials, renewing, refresh_timeout=10)
        for scheme in ("http://", "https://"):
            session.mount(scheme, BlockwiseAdapter(pool_maxsize=_CONNECTIONS))
        session.hooks["response"].append(self._note_clock)
        client = storage.Client(project=None, credentials=self._credentials, _http=session)
        self._session, self._bucket = session, client.bucket(name)
        self._clock_offset: float | None = None
        self._known_to_exist = False

    def now(self) -> float:
        """Returns the service's time, to a second, so that leases need no accurate local clock."""
        return time.time() + (self._clock_offset or 0)

    def stat(self, key: str) -> Stored | None:
        blob = self._bucket.blob(key)
        try:
            self._call(key, partial(blob.reload, **_ONE_TRY))
        except FileNotFoundError:
            return None
        return _stored(blob)

    def listing(
        self, prefix: str, *, recursive: bool, most: int | None = None
    ) -> tuple[list[Stored], list[str]]:
        """The objects, and unless `recursive` the folders, whose keys start with `prefix`."""
        objects, folders = list[Stored](), list[str]()
        for more, deeper in self.pages(prefix, recursive=recursive, most=most):
            objects += more
            folders += deeper
            if most and objects:
                break
        return objects, folders

    def pages(
        self, prefix: str, *, recursive: bool, most: int | None = None
    ) -> Iterator[tuple[list[Stored], list[str]]]:
        """Yields what `listing` returns, one request's page at a time."""
        pages = self._bucket.list_blobs
        options = {"delimiter": None if recursive else "/", "max_results": most, "fields": _FIELDS}

        def page(token: str | None) -> tuple[list[Stored], list[str], str | None]:
            found = pages(prefix=prefix, page_token=token, **options, **_ONE_TRY)
            objects = [_stored(blob) for blob in next(found.pages)]
            return objects, sorted(found.prefixes), found.next_page_token

        objects, folders, token = self._call(prefix, partial(page, None), of_bucket=True)
        yield objects, folders
        while token:
            objects, folders, token = self._call(prefix, partial(page, token), of_bucket=True)
            yield objects, folders

    def read(self, key: str, generation: int | None = None, span: range | None = None) -> bytes:
        def download() -> bytes:
            return self._bucket.blob(key).download_as_bytes(
                start=span.start if span else None,
                end=span.stop - 1 if span else None,
                if_generation_match=generation,
                checksum=None if span else "auto",
                **_ONE_TRY,
            )

        content = self._call(key, download)
        traffic.count("bytes_read", len(content))
        return content

    def download(self, stored: Stored, path: Path) -> None:
        def download() -> None:
            with path.open("wb") as file:
                blob = self._bucket.blob(stored.key)
                blob.download_to_file(file, if_generation_match=stored.generation, **_ONE_TRY)

        path.touch()
        self._call(stored.key, download, patience=self._patience(lambda: path.stat().st_size))
        traffic.count("bytes_read", stored.size)

    def write(
        self, key: str, content: bytes | Path, content_type: str, generation: int | None = None
    ) -> int:
        """Uploads an object, and returns its new generation.

        With `generation`, the write succeeds only if the object has that generation now. 0 requires
        that the object does not exist.
        """
        with content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as stream:
            size, patience = stream.seek(0, io.SEEK_END), self._patience(stream.tell)
            options = {"content_type": content_type, "if_generation_match": generation, **_ONE_TRY}
            if size > SMALL_BYTES:
                # The library repeats a chunk that failed. A wrong checksum starts the upload anew.
                options["retry"] = patience.retrying(DEFAULT_RETRY._predicate)
                options["timeout"] = STALL_SECONDS

            def upload() -> int:
                blob = self._bucket.blob(key, chunk_size=CHUNK_BYTES)
                blob.cache_control = "no-cache"  # or public objects are served stale for an hour
                blob.upload_from_file(stream, rewind=True, size=size, **options)
                traffic.count("bytes_written", blob.size)
                return blob.generation

            return self._call(key, upload, writing=True, of_bucket=True, patience=patience)

    def delete(self, key: str, generation: int | None = None) -> None:
        remove = partial(self._bucket.delete_blob, key, if_generation_match=generation, **_ONE_TRY)
        self._call(key, remove, writing=True)

    def _patience(self, position: Callable[[], int] = lambda: 0) -> Patience:
        def seconds() -> float:
            return FIRST_PATIENCE_SECONDS if self._clock_offset is None else PATIENCE_SECONDS

        return Patience(seconds, position)

    def _call(
        self,
        key: str,
        request: Callable[[], T],
        *,
        writing: bool = False,
        of_bucket: bool = False,
        patience: Patience | None = None,
    ) -> T:
        """Makes a request with retries, and turns its failures into Neuroloom's errors.

        With `of_bucket`, a 404 can only mean that the bucket itself does not exist.
        """
        uri = f"gs://{self._name}/{key}"
        patience = patience or self._patience()
        try:
            result = patience.retrying(_is_transient)(request)()
        except exceptions.PreconditionFailed as error:
            raise GenerationError(f"{uri} changed while it was in use") from error
        except exceptions.NotFound as error:
            if of_bucket:
                raise MissingInputError(
                    f"The bucket gs://{self._name} does not exist. Check its name, or make it "
                    f"with `gcloud storage buckets create gs://{self._name}`."
                ) from error
            if not self._known_to_exist:
                self.listing(key, recursive=True, most=1)
            raise FileNotFoundError(f"{uri} is absent") from error
        except (exceptions.Unauthorized, exceptions.Forbidden) as error:
            if self._has_new_login():
                return self._call(
                    key, request, writing=writing, of_bucket=of_bucket, patience=patience
                )
            if error.code == 401 and self._credentials.token:
                raise login.expired(uri) from error
            raise login.refused(uri, self._credentials, writing=writing) from error
        except RefreshError as error:
            raise login.expired(uri) from error
        except (exceptions.GoogleAPIError, GoogleAuthError, requests.RequestException) as error:
            if isinstance(error, exceptions.BadRequest) and "requester pays" in str(error).lower():
                raise login.requester_pays(self._name) from error
            raise StorageError(
                f"{uri}: Cloud Storage failed or cannot be reached "
                f"({first_line(getattr(error, 'cause', None) or error)}). Finished work is kept: "
                "check the network, and repeat the command."
            ) from error
        self._known_to_exist = True
        return result

    def _has_new_login(self) -> bool:
        """Looks for credentials again, since a new pod's identity can arrive late."""
        if not isinstance(self._credentials, AnonymousCredentials):
            return False
        self._credentials = self._session.credentials = login.find_credentials()
        return not isinstance(self._credentials, AnonymousCredentials)

    def _note_clock(self, response: requests.Response, **_: Any) -> None:
        if date := response.headers.get("Date"):
            self._clock_offset = parsedate_to_datetime(date).timestamp() - time.time()


@cache
def bucket_named(name: str) -> Bucket:
    return Bucket(name)


def _stored(blob: storage.Blob) -> Stored:
    is_gzipped = blob.content_encoding == "gzip"
    return Stored(blob.name, blob.size or 0, blob.generation, blob.updated.timestamp(), is_gzipped)


def _is_transient(error: Exception) -> bool:
    if isinstance(error, RefreshError):
        # google-auth reports a metadata server that does not answer as a permanent failure.
        return error.retryable or isinstance(error.__cause__, TransportError)
    return isinstance(error, DataCorruption) or DEFAULT_RETRY._predicate(error)
