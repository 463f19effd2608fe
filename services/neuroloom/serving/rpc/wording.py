"""Rewords an error for a gRPC client, which knows fields and calls, but no flags or commands."""

from __future__ import annotations

import re
from functools import cache

from neuroloom.api.catalogue import OPERATIONS
from neuroloom.serving.rpc.catalogue import RPCS
from neuroloom.serving.rpc.records import Descriptor

_FLAG = re.compile(r"(?<![^\s(`])--([a-z][a-z0-9-]*)")
_COMMAND = re.compile(r"`neuroloom ([^`]+)`")
_OUT_OF_RUN = "that was the --out of `neuroloom run`"

_OTHER_NAMES = {
    "out": ("model_uri", "file_uri", "run_uri"),
    "tiles": ("tile_pattern",),
    "overlap": ("tile_overlap",),
    "cells": ("cell_table_uri",),
    "synapses": ("synapse_table_uri",),
    "labels": ("label_table_uri",),
    "set": ("assignments",),
    "no_apply": ("defer",),
    "to": ("to_input",),
}
"""The fields, in order of preference, for the flags that are not named after theirs."""

_CALLS = {op.command: op.method for op in OPERATIONS.values() if op.command and op.method}
_CALLS["runs cancel"] = "CancelRun"


def for_grpc(message: str, method: str) -> tuple[str, list[str]]:
    """Returns the reworded message, and the paths of the request's fields that it names."""
    paths, named = field_paths(RPCS[method].request.DESCRIPTOR), []

    def field_for(flag: re.Match[str]) -> str:
        name = flag[1].replace("-", "_")
        for known in (name, f"{name}_uri", f"{name}s", *_OTHER_NAMES.get(name, ())):
            if known in paths:
                named.append(paths[known])
                return paths[known]
        return name  # such as an option of an analysis

    message = _COMMAND.sub(_call_for, message.replace(_OUT_OF_RUN, "of a run"))
    message = _FLAG.sub(field_for, message)
    if (first_word := message.partition(" ")[0]) in paths:
        named.insert(0, paths[first_word])
    named += [paths[word] for word in re.findall(r"(?<= )\w+_\w+", message) if word in paths]
    return message, list(dict.fromkeys(named))


@cache
def field_paths(request: Descriptor) -> dict[str, str]:
    """By a field's name, its path, like `inputs.voxel_size`. The shallowest of a name counts."""
    paths: dict[str, str] = {}
    waiting, seen = [("", request)], {request}
    for prefix, message in waiting:
        for field in message.fields:
            paths.setdefault(field.name, prefix + field.name)
            if (inner := field.message_type) and inner not in seen and field.name != "settings":
                seen.add(inner)
                waiting.append((f"{prefix}{field.name}.", inner))
    return paths


def _call_for(command: re.Match[str]) -> str:
    words = [word for word in command[1].split() if word != "RUN"]
    call = _CALLS.get(" ".join(words[:2])) or _CALLS.get(" ".join(words[:1]))
    return f"`{call}`" if call else command[0]
