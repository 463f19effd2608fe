"""Every operation, by its function's name."""

from neuroloom.api import edits, fetching, outputs, replay, runs, training
from neuroloom.api.operation import Operation

OPERATIONS: dict[str, Operation] = {
    name: getattr(module, name).operation
    for module in (runs, outputs, fetching, edits, replay, training)
    for name in module.__all__
}
