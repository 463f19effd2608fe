import os
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

import pytest

from neuroloom.locations import copies
from neuroloom.locations.copies import local_copy, using_copies
from neuroloom.locations.paths import as_path, for_each


@pytest.fixture
def objects(bucket, monkeypatch):
    """Five objects of 100 bytes, and room for the copies of two."""
    monkeypatch.setattr(copies, "BUDGET_BYTES", 250)
    monkeypatch.setattr(copies, "_copies", {})
    places = [as_path(bucket) / str(number) for number in range(5)]
    for place in places:
        place.write_bytes(place.name.encode() * 100)
    return places


def test_a_busy_worker_keeps_to_its_budget(objects):
    made = []
    for place in objects:
        with using_copies():
            made.append(local_copy(place))
    assert [path.exists() for path in made] == [False, False, False, True, True]
    with using_copies():
        assert local_copy(objects[0]).read_bytes() == b"0" * 100
        made = for_each(objects[0], local_copy, objects)
        assert all(path.exists() for path in made)
    assert sum(path.exists() for path in made) == 2


def test_a_copy_outlasts_the_budget_while_other_work_may_read_it(objects):
    def other_work():
        with using_copies():
            for place in objects[1:]:
                local_copy(place)

    untracked = local_copy(objects[1])
    with using_copies():
        held = local_copy(objects[0])
        thread = threading.Thread(target=other_work)
        thread.start()
        thread.join()
        assert list(copies._copies) == [held, untracked]
        assert held.exists()
        assert untracked.exists()


def test_a_killed_process_leaves_its_copies_only_until_the_next_makes_one(objects, tmp_path):
    code = (
        "import sys; from neuroloom.locations import copies, paths;"
        f"print(copies.local_copy(paths.as_path('{objects[0]}')), flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with ExitStack() as stack:

        def start():
            process = subprocess.Popen([sys.executable, "-c", code], env=environment, **pipes)
            return process, Path(stack.enter_context(process).stdout.readline().strip())

        (killed, abandoned), (_, in_use) = start(), start()
        killed.kill()
        killed.wait()
        assert abandoned.is_file()
        start()
        assert not abandoned.parent.exists()
        assert in_use.is_file()
