"""The two parts of a proposed cut in a cell from a file."""

from __future__ import annotations

import numpy as np

from neuroloom.core.arrays import Mask
from neuroloom.neurons.neuron import Neuron
from neuroloom.store.edit_log import Entry

CUT_OFF = 2**64 - 1
"""The id under which a preview draws what lies beyond the cut."""


def nodes_beyond(neuron: Neuron, cut: Entry) -> Mask:
    origins, parents = neuron.nodes["origin"], neuron.nodes["parent"]
    # The entry names an edge of the file's skeleton, in which there may be several nodes.
    is_in_edge = (parents >= 0) & (np.maximum(origins, origins[parents]) == cut.cut[0][1])
    gaps = np.linalg.norm(neuron.nodes["point_nm"] - cut.point_nm, axis=1)
    node = np.where(is_in_edge, gaps, np.inf).argmin()
    is_beyond = np.zeros(len(parents), bool)
    is_beyond[node : neuron.ends[node]] = True
    return is_beyond
