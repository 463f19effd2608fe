"""Chooses the replica for a task or a call.

Serve's own router compares two replicas at random, so it misses the one that is free, and would
put a step's last tasks behind others while replicas idle.
"""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Hashable
from typing import Any

from ray.serve.request_router import PendingRequest, ReplicaID, RequestRouter, RunningReplica

SLOTS = 2
"""A replica runs one task, and holds the next."""
MOST_BACKOFF_SECONDS = 0.05
_CLAIM_SECONDS = 2


class Slots:
    """Counts the slots that this process's requests take. The pipeline is the only caller."""

    def __init__(self) -> None:
        self._taken: dict[Hashable, tuple[Any, int, float]] = {}
        """By request: its replica, its number of slots, and when they are freed at the latest."""
        self._holds_none_until = 0.0

    def choose(self, request: Hashable, method: str, replicas: list[Any]) -> Any | None:
        """Returns the least busy replica. Only `queue_task` may wait behind another task."""
        now = time.monotonic()
        self.free(request)
        load: Counter[Any] = Counter()
        for other, (replica, slots, until) in list(self._taken.items()):
            if until < now:
                self.free(other)
            else:
                load[replica] += slots
        best = min(replicas, key=load.__getitem__)
        if load[best] and method != "queue_task":
            # No replica would ever be free for it, if each always held a next task.
            self._holds_none_until = now + 4 * MOST_BACKOFF_SECONDS
            return None
        if load[best] >= SLOTS or (load[best] and now < self._holds_none_until):
            return None
        # The claim lapses, because nothing tells of a request that is cancelled before it is sent.
        self.take(request, method, best, now + _CLAIM_SECONDS)
        return best

    def take(
        self, request: Hashable, method: str, replica: Any, until: float = float("inf")
    ) -> None:
        # A call may train for hours, so no task waits behind one.
        self._taken[request] = (replica, SLOTS if method == "answer" else 1, until)

    def free(self, request: Hashable) -> None:
        self._taken.pop(request, None)


class LeastBusyRouter(RequestRouter):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._slots = Slots()

    async def choose_replicas(
        self,
        candidate_replicas: list[RunningReplica],
        pending_request: PendingRequest | None = None,
    ) -> list[list[RunningReplica]]:
        if pending_request is None:
            return [candidate_replicas]
        context, about = pending_request.routing_context, pending_request.metadata
        by_id = {replica.replica_id: replica for replica in candidate_replicas}
        chosen = self._slots.choose(pending_request.future, about.call_method, list(by_id))
        context.should_backoff = True
        return [] if chosen is None else [[by_id[chosen]]]

    def on_request_routed(
        self, pending_request: PendingRequest, replica_id: ReplicaID, result: Any
    ) -> None:
        # Requests made within one call share their ids, so each is known by its future.
        request = pending_request.future
        self._slots.take(request, pending_request.metadata.call_method, replica_id)
        result.add_done_callback(lambda _: self._slots.free(request))
