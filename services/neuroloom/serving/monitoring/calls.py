"""The rate, errors and latency of calls, and who makes them."""

from __future__ import annotations

from collections.abc import Iterable

import grpc
from prometheus_client import CollectorRegistry, Counter, Histogram

from neuroloom.serving.deployments.call_records import CallRecord
from neuroloom.serving.monitoring.usage import SINCE
from neuroloom.serving.rpc.catalogue import RPCS

_BUCKETS = (0.03, 0.1, 0.3, 1, 3, 10, 60, 600)


class CallMetrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        self._by_method = Counter(
            "neuroloom_calls", "Calls that ended.", ["method"], registry=registry
        )
        self._by_code = Counter(
            "neuroloom_call_codes", "Calls by their status.", ["code"], registry=registry
        )
        self._by_token = Counter(
            "neuroloom_token_calls",
            "Calls by the name of their token.",
            ["lab", "token_name", "since"],
            registry=registry,
        )
        self._errors = Counter(
            "neuroloom_call_errors",
            "Calls that did not end with OK.",
            ["method", "code", "since"],
            registry=registry,
        )
        self._durations = Histogram(
            "neuroloom_call_duration_seconds",
            "How long calls took. A stream lasts as long as the work that it follows.",
            ["method", "kind"],
            buckets=_BUCKETS,
            registry=registry,
        )
        # A series that starts at 0 lets `rate` see its first increase.
        for method in RPCS:
            self._by_method.labels(method)
            self._durations.labels(method, _kind_of(method))
        for code in grpc.StatusCode:
            self._by_code.labels(code.name)

    def count(self, records: Iterable[CallRecord]) -> None:
        for call in records:
            self._by_method.labels(call.method).inc()
            self._by_code.labels(call.code).inc()
            self._durations.labels(call.method, _kind_of(call.method)).observe(call.seconds)
            if call.code != "OK":
                self._errors.labels(call.method, call.code, SINCE).inc()
            if call.token_name:
                self._by_token.labels(call.lab, call.token_name, SINCE).inc()


def _kind_of(method: str) -> str:
    return "stream" if method in RPCS and RPCS[method].streams else "single"
