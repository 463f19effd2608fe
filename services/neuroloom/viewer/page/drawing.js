// Keeps Neuroglancer from drawing and fetching what nobody wants to see, after an edit or a jump.

const viewer = window.viewer;
const { display, chunkQueueManager } = viewer;
const LONGEST_HOLD_MS = 1500;
let release = () => {};

/** Resolves once the picture is no longer held. */
export let released = Promise.resolve();

/** Keeps the old picture until the new one is whole, so that the segments do not blink. */
export function hold() {
  if (Object.hasOwn(display, "draw")) return;
  let isHeld = true;
  display.draw = () => {};
  released = new Promise((resolve) => {
    release = () => {
      if (!isHeld) return;
      isHeld = false;
      delete display.draw;
      display.scheduleRedraw.cancel();
      display.draw();
      resolve();
    };
  });
  const end = release;
  setTimeout(end, LONGEST_HOLD_MS);
  setTimeout(async () => {
    // Once the worker has answered, it has dropped the outdated chunks.
    await chunkQueueManager.getStatistics();
    while (isHeld && !viewer.isReady()) await new Promise((resolve) => setTimeout(resolve, 5));
    end();
  });
}

/** Neuroglancer takes a jump for a fast movement, and would fetch far ahead in its direction. */
export function stopPrefetching() {
  chunkQueueManager.enablePrefetch.value = false;
}

function onInput({ type, key }) {
  release();
  const isMoving = type === "wheel" || key === "," || key === ".";
  if (isMoving) chunkQueueManager.enablePrefetch.value = true;
}

for (const type of ["wheel", "keydown", "pointerdown", "pointermove"]) addEventListener(type, onInput, true);
