"""From matches between neighbours to one transform for each section."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from neuroloom.core.rigid import Rigid


def chain(depths: Sequence[int], links: Mapping[int, tuple[int, Rigid]]) -> dict[int, Rigid]:
    """`links` gives, for a section, an earlier one and what lays it on that one.

    A section without a link is placed like the one before it. The stack as a whole is moved so
    that the median section stays where it was, which keeps the most of it in the frame.
    """
    placed: dict[int, Rigid] = {}
    for z in depths:
        reference, transform = links.get(z, (z - 1, Rigid()))
        placed[z] = transform.then(placed.get(reference, Rigid()))
    values = [(rigid.rotation_deg, rigid.x_nm, rigid.y_nm) for rigid in placed.values()]
    back = Rigid(*np.median(values, axis=0).tolist()).inverse()
    return {z: rigid.then(back) for z, rigid in placed.items()}
