"""Several tabs, slow machines, restarts and buckets."""

import json
import signal
import subprocess
import sys
from urllib.parse import unquote

import numpy as np

import neuroloom
from benchmarks import clicks
from neuroloom.store.run import Run
from neuroloom.viewer.session import view
from tests.support import volume
from tests.viewer.driving import Driver, driven, opened, watched_browser
from tests.viewer.test_proofreading import IN_3D, area, logged
from tests.viewer.test_server import ask

LAYERS = ["image", "segments", "skeletons", "inputs", "outputs", "edits", "suggestions", "picks"]
# Neuroglancer saves the view 0.4 s after a first change at the latest, even amid other work.
_SLOW_LAYERS = """new MutationObserver((_, observer) => {
    if (!window.viewer) return;
    observer.disconnect();
    viewer.layerManager.layersChanged.add(() => {
        const end = performance.now() + 120;
        if (viewer.layerManager.managedLayers.length < 9) while (performance.now() < end);
    });
}).observe(document, {childList: true, subtree: true})"""


def test_a_slow_machine_shows_all_layers_and_a_saved_view_gets_lost_ones_back(finished):
    with view(finished, read_only=True) as viewer, watched_browser(viewer.url) as page:
        page.context.new_cdp_session(page).send("Emulation.setCPUThrottlingRate", {"rate": 4})
        page.add_init_script(_SLOW_LAYERS)
        page.goto(viewer.url)
        user = Driver(page)
        user.says("Double-click")
        assert set(LAYERS) <= set(user.layers())

        user.until(lambda: "picks" in page.url)
        saved = json.loads(unquote(page.url.partition("#!")[2]))
        saved["layers"] = [layer for layer in saved["layers"] if layer["name"] != "skeletons"]
        assert set(LAYERS) <= set(user.another_tab(f"{viewer.url}#!{json.dumps(saved)}").layers())


def test_tabs_and_viewers_see_each_others_edits_and_conflict_only_in_one_cell(copied, points):
    neuroloom.merge_segments(copied, points[1], points[2], author="Eve", apply=False)
    with (
        view(copied, author="Ada") as viewer,
        view(copied, author="Bob") as other_viewer,
        driven(viewer) as user,
    ):

        def by_bob(action, *picks, **more):
            sides = [[{"segment": segment, "point_nm": points[at]}] for at, segment in picks]
            request = dict(zip(("first", "second"), sides, strict=False), action=action, **more)
            status, answer = ask(other_viewer, "action", request)
            assert status == 200, answer

        user.says("Editing as Ada")
        for cell, key, answer in [(1, "q", "1 red"), (2, "w", "C cuts")]:
            user.point_at(points[cell], segment=1)
            user.press(key, answer)
        by_bob("merge", (3, 3), (4, 4))
        user.shows("log", "merge of 3 and 4, which gives 3, by Bob")
        user.point_at(points[4], segment=3)
        user.press("c", "split of 1")

        user.point_at(points[5], segment=5)
        user.press("m", "Merge 5 with")
        by_bob("merge", (5, 5), (6, 6))
        user.point_at(points[4], segment=3)
        user.press("m", "Bob has changed that cell meanwhile")
        user.point_at(points[4], segment=3)
        user.press("m", "merge of 3 and 5")

        tabs = [user]
        for _ in range(6):
            tabs[-1].page.set_viewport_size({"width": 400, "height": 200})
            tabs.append(user.another_tab(viewer.url))
        tabs[-1].press("u", "undo of edit")
        for tab in tabs:
            tab.shows("log", "which gives 3 and 5, by Ada")
    assert [author for *_, author in logged(copied)] == ["Eve", "Bob", "Ada", "Bob", "Ada", "Ada"]


def test_work_goes_on_from_a_bookmark_after_the_viewer_was_hung_up(copied, points, no_catching_up):
    for pair in [(3, 4), (1, 2)]:
        neuroloom.merge_segments(copied, *pair, author="Ada", apply=False)
    command = [sys.executable, "-m", "neuroloom", "view", copied, "--no-browser", "--author", "Ada"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as first:
        try:
            old_url = first.stdout.readline().strip()
            with watched_browser(old_url) as page:
                user = opened(page, old_url)
                user.select(3)
                user.point_at(points[4], segment=3)
                page.fill("#places input", "soma")
                page.press("#places input", "Enter")
                user.select(1)
                user.point_at(points[2], segment=1)
                user.press("u", "which gives 1 and 2")
                first.send_signal(signal.SIGHUP)
                first.wait()
                user.says("The viewer has stopped")
                user.until(lambda: '"segments":["1","2"]' in unquote(page.url))
                bookmark = page.url
                page.goto("about:blank")

                no_catching_up()
                with view(copied, author="Ada") as viewer:
                    assert ask(viewer, "/" + old_url.split("/", 3)[3] + "revision")[0] == 404
                    page.goto(bookmark)
                    assert "has been started again" in page.inner_text("body")
                    user.another_tab(viewer.url).page.close()
                    user.says("Editing as Ada")
                    assert user.selected() == {1, 2}
                    position = page.evaluate("[...viewer.position.value]") * np.array([6, 6, 30])
                    assert np.allclose(position, points[2])
                    user.shows("log", "which gives 1 and 2, by Ada")
                    page.click("#places >> text=soma")
                    user.until(lambda: user.selected() == {3})

                    page.wait_for_selector("#lag", state="hidden", timeout=300_000)
                    assert not Run.open(copied).has_new_edits()
                    user.point_at(points[4], segment=3)
                    user.until(lambda: area(user) and "…" not in page.inner_text("#cells"))
        finally:
            first.kill()
    assert {1, 2, 3, 4} & set(np.unique(volume(copied, "segmentation"))) == {1, 2, 3}


def test_a_run_in_a_bucket_is_proofread(finished, points, emulator, bucket):
    run = emulator.upload(finished, f"{bucket}/run")
    with view(run, author="Ada") as viewer, driven(viewer) as user:
        user.until(lambda: len(np.unique(user.pixels()[..., 1])) > 100)
        for cell, answer in [(1, "Merge 1 with"), (2, "merge of 1 and 2")]:
            user.point_at(points[cell], segment=cell)
            user.press("m", answer)
        for cell, key, answer in [(1, "q", "1 red"), (2, "w", "C cuts")]:
            user.point_at(points[cell], segment=1)
            user.press(key, answer)
        user.page.mouse.move(0, 0)
        user.until(lambda: min(user.tinted(c, IN_3D) for c in (0, 2)) > 500)
        neuroloom.merge_segments(run, 3, 4, author="Bob", apply=False)
        user.point_at(points[4], segment=3)
    assert logged(run) == [("merge", None, "Ada"), ("merge", None, "Bob")]


def test_the_benchmark_times_each_kind_of_edit(finished):
    for kinds in clicks.measure(finished, trials=1).values():
        assert set(kinds) == {"mark", "split's preview", "split", "merge"}, kinds
        assert all(isinstance(seconds, float) for (seconds,) in kinds.values()), kinds
