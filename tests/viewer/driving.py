"""Works the viewer's page with the mouse and the keyboard, and reads its pixels."""

import io
import time
from contextlib import contextmanager

import numpy as np
from PIL import Image
from playwright.sync_api import expect

from tests.rigs.browser import headless_page

BIG, HOSTILE = 2**63 + 5, "<img src=x onerror=alert(1)>"
_GO = """point => import("./view.js").then(view => view.goTo(point, 1e9))"""
_SELECT = """ids => import("./view.js").then(view => view.select(ids))"""
_READ = """name => import("./view.js").then(view => view[name]())"""


class Driver:
    def __init__(self, page):
        self.page = page
        self.panel = page.locator(".neuroglancer-rendered-data-panel").first

    def until(self, condition):
        deadline = time.monotonic() + 40
        while not condition():
            assert time.monotonic() < deadline, self.page.inner_text("#panel header")
            self.page.wait_for_timeout(50)

    def middle(self):
        box = self.panel.bounding_box()
        return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2

    def point_at(self, point_nm, **expected):
        """Brings a point to the middle of the view, and the pointer onto it."""
        self.page.evaluate(_GO, list(map(float, point_nm)))
        # In 3-D, the pointer meets the surface in front of the point.
        within_nm = 20 if "image" in self.layers() else 2000

        def is_there():
            self.page.mouse.move(*self.middle())
            found = self.page.evaluate(_READ, "pointedAt")
            is_near = np.abs(np.subtract(found.get("point_nm", np.inf), point_nm)).max() < within_nm
            return is_near and all(found.get(k) == str(value) for k, value in expected.items())

        self.until(is_there)

    def selected(self):
        return set(map(int, self.page.evaluate(_READ, "selected")))

    def select(self, *cells):
        self.page.evaluate(_SELECT, list(map(str, cells)))

    def another_tab(self, url):
        return opened(self.page.context.new_page(), url)

    def shows(self, section, text):
        expect(self.page.locator(f"#{section}")).to_contain_text(text, timeout=40_000)

    def layers(self):
        return self.page.evaluate("viewer.layerManager.managedLayers.map(layer => layer.name)")

    def says(self, text):
        self.shows("status", text)

    def press(self, key, answer):
        self.page.keyboard.press(key)
        self.says(answer)

    def pixels(self, panel=0):
        box = self.page.locator(".neuroglancer-rendered-data-panel").nth(panel).bounding_box()
        picture = self.page.screenshot(clip=box)
        return np.asarray(Image.open(io.BytesIO(picture)).convert("RGB"), int)

    def tint(self):
        """The segment's colour in the middle of the section, without the image's grey."""
        pixels = self.pixels()
        y, x = np.array(pixels.shape[:2]) // 2
        patch = pixels[y - 12 : y + 12, x - 12 : x + 12].reshape(-1, 3)
        return np.median(patch - patch.mean(axis=1, keepdims=True), axis=0)

    def tinted(self, channel, panel):
        """Counts the pixels that are clearly red (0) or blue (2), and of no other hue."""
        pixels = self.pixels(panel)[70:-40, 10:-10]
        others = np.delete(pixels, channel, axis=2)
        is_pure = np.ptp(others, axis=2) < 6
        return (is_pure & (pixels[..., channel] > others.max(axis=2) + 50)).sum()

    def count(self, *colour):
        """Leaves out the coloured names of the axes."""
        return (np.abs(self.pixels()[:, 40:] - colour).max(axis=2) < 30).sum()


@contextmanager
def watched_browser(url):
    """Fails if a page has an error, or asks anyone but the viewer for anything."""
    with headless_page(1030, 620) as page:
        context, faults, origin = page.context, [], url.partition("/v/")[0] + "/"
        context.on("weberror", lambda error: faults.append(error.error.stack))
        context.on("dialog", lambda dialog: faults.append(dialog))
        context.on("console", lambda out: "Security Policy" in out.text and faults.append(out.text))
        context.on("request", lambda asked: origin in asked.url or faults.append(asked.url))
        yield page
        assert not faults, faults


def opened(page, url):
    page.goto(url)
    driver = Driver(page)
    driver.says("Double-click")
    return driver


@contextmanager
def driven(viewer):
    """Takes a viewer, or its address."""
    url = getattr(viewer, "url", viewer)
    with watched_browser(url) as page:
        yield opened(page, url)
