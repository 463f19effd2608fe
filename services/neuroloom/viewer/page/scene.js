// Keeps the page at the log's end, or at the earlier edit that the user has chosen.

import * as layers from "./layers.js";
import { button, inTurn, notice, reporting, say } from "./panel.js";
import { ask, get } from "./server.js";
import * as view from "./view.js";

// A page asks, and holds no stream open, since a browser makes only six connections to one server.
const POLL_MS = 250;
const listeners = [];
let preview;

/** What the server last said. */
export let scene;
/** The earlier edit whose state is shown, if any. */
export let after;

/** The listener is told whether the page now shows another edit. */
export function onChange(listener) {
  listeners.push(listener);
}

export async function start() {
  const first = await ask({ action: "start" });
  layers.show(first.state, layers.savedView());
  await refresh();
  poll();
  return first;
}

export const refresh = inTurn(async (chosen = {}) => {
  const wanted = "after" in chosen ? chosen.after : after;
  const cells = view.selected();
  const next = await ask({ action: "scene", seen: scene?.edit_id, after: wanted, cells });
  const [old, isSwitched] = [scene, wanted !== after];
  // A run that was still at work has got further layers.
  if (old && old.tables.join() !== next.tables.join()) location.reload();
  [scene, after] = [next, wanted];
  const isEdited = old?.edit_id !== next.edit_id;
  const isCaughtUp = old?.revision.stored !== next.revision.stored;
  // If the user has selected other cells meanwhile, those stay.
  const isAsBefore = cells.every((id) => view.selected().includes(id));
  const added = view.selected().filter((id) => !cells.includes(id));
  if (isEdited && isAsBefore) view.select([...next.selected, ...added, ...(chosen.selected ?? [])]);
  if (isSwitched) layers.reload(/^data\/now\//);
  else if (old) {
    if (isEdited && next.is_reshaped) layers.reload(/^data\/now\/segments\//);
    else if (isCaughtUp) layers.reload(/^data\/now\/segments\/mesh/);
    if (isEdited || isCaughtUp) layers.reload(/^data\/now\/(skeletons|synapses|edits|suggestions)/);
  }
  if (chosen.endsPreview || isSwitched) preview = undefined;
  showPreview(preview);
  showNotices();
  if (isEdited || isCaughtUp || isSwitched || old.revision.edit_id !== next.revision.edit_id) {
    for (const listener of listeners) reporting(() => listener(isEdited));
  }
});

/** Draws the cells as they are in a preview, or without one as they are. */
export function showPreview(name) {
  preview = name;
  const moment = after ?? "now";
  layers.pointAt({ shapes: preview ?? moment, dots: moment, stored: scene.revision.stored });
}

export async function showAfter(edit) {
  await refresh({ after: edit });
  say(edit === undefined ? "This is the latest state." : `This is the state after edit ${edit}.`);
}

function showNotices() {
  const { edits, is_working, error, unfinished } = scene.revision.lag;
  const behind = `Skeletons, lengths and suggestions are ${edits} ${edits === 1 ? "edit" : "edits"} behind`;
  const end = error ? `. ${error}` : is_working ? ", and are catching up." : ".";
  notice("lag", ...(edits ? [behind + end] : []));
  const remedy = is_working ? "" : " Repeat `neuroloom run` if it is not at work.";
  const lacking = `Layers are missing until these stages have finished: ${unfinished.join(", ")}.`;
  notice("unfinished", ...(unfinished.length ? [lacking + remedy] : []));
  const back = button(() => showAfter(undefined), `After edit ${after}, read-only. Click to return.`);
  notice("past", ...(after === undefined ? [] : [back]));
}

async function poll() {
  let hasFailed = false;
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    try {
      const revision = await get("revision");
      if (JSON.stringify(revision) !== JSON.stringify(scene.revision)) await refresh();
      if (hasFailed) say("");
      hasFailed = false;
    } catch (error) {
      hasFailed = true;
      say(error.message, "error");
    }
  }
}
