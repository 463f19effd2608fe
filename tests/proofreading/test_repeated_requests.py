"""A request for edits is carried out once, however often a server gets it."""

import pytest

import neuroloom
from neuroloom.core import errors
from neuroloom.core.progress import ignore_progress
from neuroloom.proofreading.origin import Origin, editing_from
from neuroloom.serving.access.caller import Caller, working_for
from neuroloom.serving.rpc import dispatch
from neuroloom.serving.rpc.catalogue import RPCS
from neuroloom.serving.rpc.request_ids import with_request_id


def edit(run, request_id, token="ada", **fields):
    request = RPCS["EditSegments"].request(run_uri=str(run), author="Ada", defer=True, **fields)
    caller = with_request_id(Caller(token, "a", "edit"), request_id, "EditSegments", request)
    with working_for(caller):
        return dispatch.answer("EditSegments", request, ignore_progress)


def merge(first, second):
    return {"first": {"segment_id": first}, "second": {"segment_id": second}}


def test_a_repeated_merge_or_undo_gives_the_first_answer(copied):
    merged = edit(copied, "1", merge=merge(1, 2))
    edit(copied, "2", merge=merge(3, 4))
    undone = edit(copied, "3", undo={})
    assert edit(copied, "3", undo={}) == undone
    assert edit(copied, "1", merge=merge(1, 2)) == merged
    with pytest.raises(errors.InputError, match="'1' was used for another request"):
        edit(copied, "1", merge=merge(3, 4))
    edit(copied, "3", token="bo", undo={})  # each token has its own ids
    neuroloom.merge_segments(copied, 1, 2, apply=False)
    made = [(edit.kind, edit.token_name) for edit in neuroloom.list_edits(copied)]
    kinds, tokens = ["merge", "merge", "undo", "undo", "merge"], ["ada", "ada", "ada", "bo", None]
    assert made == list(zip(kinds, tokens, strict=True))
    rows = neuroloom.query(copied, "SELECT token_name FROM edits ORDER BY edit_id")
    assert rows["token_name"].to_pylist() == tokens


def test_a_repeat_that_overtakes_its_first_attempt_makes_no_second_edit(copied, monkeypatch):
    neuroloom.merge_segments(copied, 1, 2, author="Ada", apply=False)
    neuroloom.merge_segments(copied, 3, 4, author="Ada", apply=False)
    stamped, overtaking = Origin.stamped, []

    def overtake(self, entry):
        monkeypatch.setattr(Origin, "stamped", stamped)
        overtaking.append(neuroloom.undo_edit(copied, author="Ada", apply=False))
        return stamped(self, entry)

    monkeypatch.setattr(Origin, "stamped", overtake)
    with editing_from(Origin("ada", "1", "digest", makes_one_edit=True)):
        assert [neuroloom.undo_edit(copied, author="Ada", apply=False)] == overtaking
    assert [edit.kind for edit in neuroloom.list_edits(copied)] == ["merge", "merge", "undo"]


def test_an_edit_is_refused_if_its_cell_has_changed_since_it_was_seen(copied):
    first = neuroloom.merge_segments(copied, 1, 2, author="Bo", seen=0, apply=False)
    with pytest.raises(errors.EditConflictError, match="Bo has changed that cell"):
        edit(copied, "1", merge=merge(1, 3), seen=0)
    edit(copied, "2", merge=merge(3, 4), seen=0)
    edit(copied, "3", merge=merge(1, 5), seen=first.edit_id)
    assert len(neuroloom.list_edits(copied)) == 3
