"""The time from a key to the changed view, for merges, splits and marks in the viewer.

    python -m benchmarks.clicks RUN [--trials 20] [--logged 1000] [--pause 0]

Each trial marks a branch of a cell, splits that cell between two of its points, and merges it with
another. Every fourth trial takes one of the largest cells. The trials run twice, on copies of the
run. `drawn` is the time until Chromium has drawn the section, meshes, skeletons and synapses anew,
which it does in software. `served` has no browser: it is the time until the server has answered,
and has sent the data of such a view.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np

from neuroloom.core.boxes import BlockGrid, Box, triple
from neuroloom.core.errors import InapplicableEditError
from neuroloom.core.progress import ignore_progress
from neuroloom.proofreading import edits
from neuroloom.store.edit_state import state_of
from neuroloom.store.edited_volumes import base_segments, supervoxels_at
from neuroloom.store.neurons import read_neurons
from neuroloom.store.run import Run
from tests.viewer.driving import driven

LARGEST, MOST_CELLS = 5, 400
# Half of the section in view, in voxels.
VIEW = (0, 310, 175)

# Resolves to the seconds from the next key until a message is shown and the view is whole.
_TIMING = """(wanted) => { window.timing = (async () => {
    const once = {capture: true, once: true};
    const { timeStamp } = await new Promise((done) => addEventListener("keydown", done, once));
    const status = document.getElementById("status");
    const pause = () => new Promise((done) => setTimeout(done, 5));
    do await pause(); while (!status.textContent.includes(wanted) && status.className !== "error");
    if (status.className === "error") return status.textContent;
    await (await import("./drawing.js")).released;
    if (!viewer.isReady()) {
        while (!viewer.isReady()) await pause();
        viewer.display.draw();
    }
    const { gl } = viewer.display;
    gl.readPixels(0, 0, 1, 1, gl.RGBA, gl.UNSIGNED_BYTE, new Uint8Array(4));
    return (performance.now() - timeStamp) / 1000;
})() }"""


class Cells:
    """Points on the branches of a run's cells, from which edits are drawn."""

    def __init__(self, root, seed):
        self.run, self.random = Run.open(root), np.random.default_rng(seed)
        rows = self.run.tables.read("cells").sort_by([("volume_nm3", "descending")])
        ids = rows["cell_id"].to_numpy()
        others = self.random.permutation(ids[LARGEST:])[:MOST_CELLS]
        found = {
            neuron.cell_id: neuron for neuron in read_neurons(self.run, [*ids[:LARGEST], *others])
        }
        self.points = []
        for neuron in (found[cell] for cell in [*ids[:LARGEST], *others]):
            nodes = neuron.nodes
            is_usable = (nodes["supervoxel_id"] != 0) & (neuron.branch_of_node >= 0)
            if is_usable.sum() >= 2:
                voxels = self.run.frame.voxels_at(nodes["point_nm"][is_usable, ::-1])
                self.points.append(self.random.permutation(voxels)[:8])

    def draw(self, number=None):
        """Returns two points of one segment, and a point of another, each with its segment."""
        state = state_of(self.run)
        for _ in range(1000):
            one, other = self.random.integers(len(self.points), size=2)
            if number is not None:
                one, number = number % len(self.points), None
            own = self.random.permutation(self.points[one])
            voxels = np.array([*own, self.points[other][0]])
            ids = supervoxels_at(self.run, state, voxels)
            if not ids.all():
                continue
            segments = state.segments_of(ids, base_segments(self.run, state, ids)).tolist()
            places = self.run.frame.centres_nm(voxels)[:, ::-1].tolist()
            same = [
                n for n in range(1, len(own)) if segments[n] == segments[0] and ids[n] != ids[0]
            ]
            if same and segments[-1] != segments[0]:
                return [{"segment": segments[n], "point_nm": places[n]} for n in (0, same[0], -1)]
        raise SystemExit("The run has too few cells to edit.")

    def segment_at(self, point_nm):
        state = state_of(self.run)
        ids = supervoxels_at(self.run, state, self.run.frame.voxels_at([point_nm[::-1]]))
        return int(state.segments_of(ids, base_segments(self.run, state, ids))[0])

    def log_random_edits(self, count):
        """Logs merges and splits in turn, so that the cells stay about as many."""
        wanted, logged = (
            len(self.run.edits.entries()) + count,
            ("nm", "random", False, ignore_progress),
        )
        while (done := len(self.run.edits.entries())) < wanted:
            one, same, other = (pick["point_nm"] for pick in self.draw())
            with suppress(InapplicableEditError):
                if done % 2:
                    edits.split(self.run, [one], [same], *logged)
                else:
                    edits.merge(self.run, one, other, *logged)


class InBrowser:
    def __init__(self, user):
        self.user, self.page = user, user.page

    def look_at(self, pick):
        self.user.point_at(pick["point_nm"], segment=pick["segment"])
        self.user.until(lambda: self.page.evaluate("viewer.isReady()"))

    def timed(self, key, message):
        self.page.evaluate(_TIMING, message)
        self.page.keyboard.press(key)
        return self.page.evaluate("window.timing")

    def mark(self, pick):
        self.page.keyboard.press("Escape")
        self.user.select(pick["segment"])
        self.look_at(pick)
        return self.timed("d", ": mark done")

    def preview(self, first, second):
        self.user.press("q", "1 red")
        self.look_at(second)
        return self.timed("w", "C cuts")

    def split(self, first, second):
        return self.timed("c", ": split")

    def merge(self, first, second):
        self.page.keyboard.press("Escape")
        self.look_at(first)
        self.user.press("m", "with what")
        self.look_at(second)
        return self.timed("m", ": merge")


class OverHttp:
    """Asks for what the page asks for, on as many connections as a browser."""

    def __init__(self, url, run, pool):
        self.url, self.frames, self.pool = url, run.frame.pyramid(), pool
        self.opener = build_opener(ProxyHandler({}))
        self.seen = self.ask(action="scene")["edit_id"]

    def get(self, name, content=None):
        request = Request(self.url + name, content, {"Accept-Encoding": "gzip"})
        with self.opener.open(request) as response:
            return response.read()

    def ask(self, **request):
        return json.loads(self.get("action", json.dumps(request).encode()))

    def load(self, moment, cells, point_nm=None):
        """Without a point, the section and the meshes are left as they are."""

        def fetch(name):
            content = self.get(f"data/{moment}/{name}")
            for fragment in json.loads(content)["fragments"] if name.endswith(":0") else []:
                fetch(f"segments/mesh/{fragment}")

        kinds = ["skeletons/{}", "synapses/pre_id/{}", "synapses/post_id/{}"]
        kinds += ["segments/mesh/{}:0"] if point_nm else []
        names = [kind.format(cell) for kind, cell in product(kinds, cells)]
        names += ["edits/all/0_0_0", "suggestions/all/0_0_0"]
        for scale, frame in enumerate(self.frames if point_nm else []):
            finest, grid = self.frames[0], BlockGrid(frame.box, (1, 256, 256))
            view = Box.of_shape((1, 1, 1), triple(finest.voxels_at(point_nm[::-1]))).grown(VIEW)
            for number in grid.overlapping(view.coarser(finest.factor_to(frame))):
                ends = list(zip(grid[number].start, grid[number].stop, strict=True))[::-1]
                names.append(f"segments/s{scale}/" + "_".join(f"{a}-{b}" for a, b in ends))
        list(self.pool.map(fetch, names))

    def timed(self, pick, reshapes, **request):
        started = time.perf_counter()
        try:
            answer = self.ask(seen=self.seen, **request)
        except OSError as error:
            return json.load(error)["error"]
        if request["action"] == "preview":
            self.load(answer["moment"], answer["parts"], pick["point_nm"])
        else:
            scene = self.ask(action="scene", seen=self.seen, cells=[pick["segment"]])
            self.seen = scene["edit_id"]
            self.load("now", scene["selected"], pick["point_nm"] if reshapes else None)
        return time.perf_counter() - started

    def look_at(self, pick):
        self.load("now", [pick["segment"]], pick["point_nm"])

    def mark(self, pick):
        self.look_at(pick)
        return self.timed(pick, False, action="branch", first=[pick], mark="done")

    def preview(self, first, second):
        self.look_at(second)
        return self.timed(second, True, action="preview", first=[first], second=[second])

    def split(self, first, second):
        return self.timed(second, True, action="split", first=[first], second=[second])

    def merge(self, first, second):
        self.look_at(first)
        # The second cell is only pointed at, so its mesh is not loaded yet.
        self.load("now", [], second["point_nm"])
        return self.timed(second, True, action="merge", first=[first], second=[second])


@contextmanager
def served(root):
    command = [sys.executable, "-m", "neuroloom", "view", str(root), "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline().strip()
        finally:
            process.terminate()


def tried(user, cells, trials, pause_s):
    """Returns each kind of edit's times, with the message of each that was refused."""
    found = defaultdict(list)
    for trial in range(trials):
        one, same, other = cells.draw(trial // 4 % LARGEST if trial % 4 == 0 else None)
        found["mark"].append(user.mark(one))
        found["split's preview"].append(seconds := user.preview(one, same))
        if not isinstance(seconds, str):
            found["split"].append(user.split(one, same))
        # Of the two parts, the merge takes the larger.
        parts = [pick | {"segment": cells.segment_at(pick["point_nm"])} for pick in (one, same)]
        state = state_of(cells.run)
        larger = max(parts, key=lambda pick: state.voxels_of(pick["segment"]) or 0)
        found["merge"].append(user.merge(larger, other))
        time.sleep(pause_s)
    return found


def measure(run, trials=20, logged=0, pause_s=0.0, seed=0, ways=("served", "drawn")):
    """Returns the times, by way of measuring and by kind of edit."""
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        start = shutil.copytree(run, Path(folder, "start"))
        if logged:
            Cells(start, seed + 1).log_random_edits(logged)
            edits.apply_logged(start, ignore_progress)
        for way in ways:
            root = shutil.copytree(start, Path(folder, way))
            cells = Cells(root, seed)
            with served(root) as url:
                if way == "served":
                    with ThreadPoolExecutor(6) as pool:
                        found[way] = tried(OverHttp(url, cells.run, pool), cells, trials, pause_s)
                else:
                    with driven(url) as user:
                        found[way] = tried(InBrowser(user), cells, trials, pause_s)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("run", type=Path, help="A finished run on images. It is not changed.")
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument(
        "--logged", type=int, default=0, help="Random edits to log and apply first."
    )
    parser.add_argument("--pause", type=float, default=0, help="Seconds between two trials.")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", choices=["served", "drawn"])
    given = parser.parse_args()
    ways = [given.only] if given.only else ["served", "drawn"]
    found = measure(given.run, given.trials, given.logged, given.pause, given.seed, ways)
    print("| Until | Edit | Made | Median, s | 95th percentile, s |\n|---|---|--:|--:|--:|")
    for way, kinds in found.items():
        for kind, results in kinds.items():
            times = [result for result in results if not isinstance(result, str)]
            median, high = np.percentile(times or [np.nan], [50, 95])
            print(
                f"| {way} | {kind} | {len(times)} of {len(results)} | {median:.2f} | {high:.2f} |"
            )
            for refusal in (result for result in results if isinstance(result, str)):
                print(f"Refused: {refusal}", file=sys.stderr)


if __name__ == "__main__":
    main()
