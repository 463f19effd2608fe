from benchmarks.random_edits import stress


def test_random_edits_with_kills_end_as_a_fresh_run_with_the_same_log(copied, generated):
    done, faults = stress(generated / "images.npy", copied, 30, seed=3)
    assert faults == []
    assert done["merge"] + done["split"] + done["undo"] + done["mark"] >= 30
    assert done["kills"]
