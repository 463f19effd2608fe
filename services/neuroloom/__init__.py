"""Neuroloom: from electron-microscopy images of brain tissue to a connectome.

The public API is the names in `__all__`, `neuroloom.analyses`, `neuroloom.client` and
`neuroloom.cloud`. Every other module is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from neuroloom.api.catalogue import OPERATIONS as _OPERATIONS
from neuroloom.api.edits import *  # noqa: F403
from neuroloom.api.fetching import *  # noqa: F403
from neuroloom.api.outputs import *  # noqa: F403
from neuroloom.api.replay import *  # noqa: F403
from neuroloom.api.runs import *  # noqa: F403
from neuroloom.api.training import *  # noqa: F403
from neuroloom.core.edits import Edit
from neuroloom.core.errors import InputError, NeuroloomError
from neuroloom.core.progress import Progress
from neuroloom.core.results import Analysis, Neighbour
from neuroloom.core.version import __version__

if TYPE_CHECKING:
    from neuroloom.neurons.cuts import Cut
    from neuroloom.neurons.neuron import Neuron
    from neuroloom.pipeline.info import Info
    from neuroloom.serving.server import serve
    from neuroloom.viewer.session import Viewer, view

__all__ = [
    "Analysis",
    "Cut",
    "Edit",
    "Info",
    "InputError",
    "Neighbour",
    "NeuroloomError",
    "Neuron",
    "Progress",
    "Viewer",
    "__version__",
    "serve",
    "view",
]
__all__ += _OPERATIONS

# Imported on first use, so that `import neuroloom` and `neuroloom --help` answer at once.
_MODULE_OF = {
    "Cut": "neurons.cuts",
    "Info": "pipeline.info",
    "Neuron": "neurons.neuron",
    "Viewer": "viewer.session",
    "serve": "serving.server",
    "view": "viewer.session",
}


def __getattr__(name: str) -> Any:
    if name == "analyses":
        return import_module("neuroloom.analyses")
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'neuroloom' has no attribute '{name}'")
    return getattr(import_module(f"neuroloom.{_MODULE_OF[name]}"), name)


def __dir__() -> list[str]:
    return __all__
