"""Compares a plan with the ledger, to find what must be deleted and what must run."""

from __future__ import annotations

from collections.abc import Mapping

from neuroloom.pipeline.graph import Node
from neuroloom.pipeline.ledger import Ledger, Record
from neuroloom.pipeline.plan import Plan
from neuroloom.store.run import is_intermediate


class Backlog:
    """The steps that have to run, by the cause. Finding them writes nothing."""

    def __init__(self, plan: Plan, ledger: Ledger, records: Mapping[str, Record], edits: str):
        """`edits` is the token of the last edit that the outputs are to follow."""
        self._plan, self._ledger, self._records = plan, ledger, records
        self._lost: dict[Node, list[str]] = {}
        self.stale: set[Node] = set()
        """Steps without a valid result. The steps that read from them are stale too."""
        self.repeated: set[Node] = set()
        """Steps that start again, and will give the result that they gave before."""
        self.unfinished: set[Node] = set()
        """Steps whose finished tasks are still valid."""
        self.outdated: set[Node] = set()
        """Steps that do not reflect the latest edit."""
        self.reasons: dict[Node, str] = {}
        """Why a step's stored result is no longer valid."""
        self._copies = self._early_copies()
        for node in plan.planned:
            if not plan.is_frozen(node) and node not in self._copies:
                self._judge(node, edits)
        while self._spread(edits):
            pass

    @property
    def due(self) -> list[Node]:
        due = self.stale | self.repeated | self.unfinished | self.outdated
        return [node for node in self._plan.planned if node in due]

    def to_discard(self) -> list[str]:
        """Names the records whose outputs are invalid, including those of later stages."""
        plan, records = self._plan, self._records
        planned = {node.name for node in plan.planned}
        invalid = {
            node.name
            for node in self.stale
            if node.name not in records or records[node.name].stage == node.stage
        }
        later = {n: r for n, r in records.items() if r.stage not in plan.stages}
        invalid |= {name for name, record in later.items() if not record.fingerprint}
        invalid |= {n for n in records.keys() - later.keys() - planned if not records[n].is_sealed}
        while more := {n for n in later.keys() - invalid if invalid & {*later[n].sources}}:
            invalid |= more
        return sorted((invalid & records.keys()) - {node.name for node in plan.sealed})

    def _early_copies(self) -> set[Node]:
        """Returns the nodes whose record has passed to the same step in a later stage."""
        stages = [node.stage for node in self._plan.graph]
        return {
            node
            for node in self._plan.planned
            if (record := self._records.get(node.name))
            and record.stage in stages
            and stages.index(record.stage) > stages.index(node.stage)
        }

    def _judge(self, node: Node, edits: str) -> None:
        record = self._records.get(node.name)
        if record is None or not record.fingerprint or record.stage != node.stage:
            # A table is published from a draft, so doing that again voids nothing by itself.
            is_copy = any(o.name == node.name for o in self._plan.graph[self._after(node) :])
            (self.repeated if is_copy else self.stale).add(node)
        elif record.fingerprint != self._plan.fingerprints[node]:
            self.stale.add(node)
            self.reasons[node] = self._about_change(node, record)
        elif gone := [name for name in self._lost_outputs(node) if not is_intermediate(name)]:
            self.stale.add(node)
            self.reasons[node] = f"files are gone from {', '.join(gone)}"
        else:
            if node.follows_edits and record.edits != edits:
                self.outdated.add(node)
            if not record.done:
                self.unfinished.add(node)
            if (node in self.outdated or not record.done) and self._lost_outputs(node):
                self.repeated.add(node)

    def _after(self, node: Node) -> int:
        return self._plan.graph.index(node) + 1

    def _spread(self, edits: str) -> bool:
        """Passes staleness down, and the need for intermediates up. Returns whether any moved."""
        plan, before = self._plan, (len(self.stale), len(self.repeated))
        for node in plan.planned:
            is_judged = not plan.is_frozen(node) and node not in self._copies
            if is_judged and any(self._is_void(source) for source in node.sources):
                self.stale.add(node)
        discarded = self.to_discard()
        for node in self._copies:
            record = self._records[node.name]
            is_behind = node.follows_edits and record.edits != edits
            # A draft would replace the fuller table for a while, and readers would lose columns.
            is_needed = record.stage not in plan.stages or any(
                node in other.sources for other in plan.planned
            )
            if node.name in discarded or (is_behind and is_needed):
                self.repeated.add(node)
        for reader in reversed(self.due):
            for source in reader.sources:
                if self._has_lost_what_is_read(source, reader):
                    # A network may round differently this time, so its readers must follow it.
                    is_repeatable = self._records[source.name].is_repeatable
                    (self.repeated if is_repeatable else self.stale).add(source)
        return (len(self.stale), len(self.repeated)) != before

    def _is_void(self, source: Node) -> bool:
        if source in self.stale:
            return True
        is_copy = source in self._copies or source.name not in self._records
        return is_copy and any(self._is_void(earlier) for earlier in source.sources)

    def _has_lost_what_is_read(self, source: Node, reader: Node) -> bool:
        if source in self.stale or self._plan.is_frozen(source):
            return False
        if source.name not in self._records or not reader.reads_intermediates_of(source):
            return False
        return any(reader.reads(output) for output in self._lost_outputs(source))

    def _lost_outputs(self, node: Node) -> list[str]:
        if node not in self._lost:
            self._lost[node] = self._ledger.lost_outputs(node.name, self._records[node.name])
        return self._lost[node]

    def _about_change(self, node: Node, record: Record) -> str:
        changed = [
            key
            for key, value in self._plan.fingerprint_inputs[node].items()
            if record.fingerprint_inputs.get(key) != value
        ]
        if changed == ["revision"]:
            return f"this version has corrected the step {node.name}"
        return f"{', '.join(changed) or 'an earlier step'} changed"
