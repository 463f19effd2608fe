"""The line with which a stored report says that it is behind the edits."""

from __future__ import annotations

import re

from neuroloom.store.run import REPORT, Run

# Users' text is escaped in the page, and so cannot hold this tag.
_NOTICE = re.compile(rb'<div id="lag">.*?</div>')


def mark_report_behind(run: Run) -> None:
    """Puts a warning at the top of the stored report, which stays until it is written anew."""
    if not run.files.exists(REPORT):
        return
    notice = (
        f'<div id="lag"><p class="warning">This report is {run.lag()}. It is written anew when '
        "the edits have been applied.</p></div>"
    ).encode()
    page = _NOTICE.sub(b"", run.files.read(REPORT), count=1)
    run.files.write(REPORT, page.replace(b"</h1>", b"</h1>" + notice, 1))
