"""The line with which a stored report says that it is behind the edits."""

from __future__ import annotations

import re

from neuroloom.store.run import REPORT, Run

# Users' text is escaped in the page, and so cannot hold this tag.
_NOTICE = re.compile(rb'<div id="lag">.*?</div>')


def mark_report_behind(run: Run) -> None:
    """Puts a warning at the top of the stored report, which stays until it is written anew."""
    if run.files.exists(REPORT):
        run.files.write(REPORT, with_notice(run.files.read(REPORT), run))


def with_notice(page: bytes, run: Run) -> bytes:
    notice = (
        f'<div id="lag"><p class="warning">This report is {run.lag()}. It is written anew when '
        "the edits have been applied.</p></div>"
    ).encode()
    return _NOTICE.sub(b"", page, count=1).replace(b"</h1>", b"</h1>" + notice, 1)
