"""Ranges of sections, as users give them."""

from __future__ import annotations

import re

from neuroloom.core.boxes import Box
from neuroloom.core.errors import InputError

Sections = str | tuple[int, int]
"""The first z and the one after the last: `(0, 80)`, or text such as `0:80`."""


def parse_sections(sections: Sections, flag: str) -> tuple[int, int]:
    if not isinstance(sections, str):
        return sections
    if not (found := re.fullmatch(r"\s*(-?\d{1,15}):(-?\d{1,15})\s*", sections)):
        raise InputError(f"{flag} cannot be '{sections}'. Write it as FIRST:STOP, like 0:80.")
    return int(found[1]), int(found[2])


def select_sections(box: Box, sections: Sections | None, flag: str) -> Box:
    if sections is None:
        return box
    first, stop = parse_sections(sections, flag)
    if not box.start[0] <= first < stop <= box.stop[0]:
        raise InputError(
            f"{flag} cannot be {first}:{stop}. Give a range within {box.start[0]}:{box.stop[0]}; "
            "the second number is one past the last section."
        )
    return box.sections(first, stop)
