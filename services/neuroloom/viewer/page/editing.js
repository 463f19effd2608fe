// Merges, splits and marks, with the points and the preview that lead up to them.

import { colourParts } from "./colours.js";
import { reporting, say } from "./panel.js";
import { after, onChange, refresh, scene, showPreview } from "./scene.js";
import { ask } from "./server.js";
import * as view from "./view.js";

const [RED, BLUE] = ["#ff0000", "#0000ff"];
let [toMerge, first, second] = [[], [], []];
/** The split that is to be shown, and what the server said of it once it is. */
let wanted, shown;
let isEditing = false;

/** Logs an edit and shows it. A refusal keeps the user's points. */
export async function edit(request) {
  if (after !== undefined) throw new Error(`This is the state after edit ${after}. Return to edit.`);
  if (isEditing) throw new Error("The last edit is still being logged. Repeat that.");
  isEditing = true;
  say("Editing…", "busy");
  try {
    const { message, segments } = await ask({ seen: scene.edit_id, ...request });
    // A mark or an undo leaves a split that is being prepared as it is.
    const endsPreview = ["merge", "split", "accept", "dismiss"].includes(request.action);
    if (endsPreview) forget({ keepsView: true });
    await refresh({ selected: segments, endsPreview });
    view.select([...view.selected(), ...segments]);
    say(message);
    return message;
  } catch (error) {
    // Once the user has been told of the other edit, a second try goes through.
    await refresh().catch(() => {});
    for (const point of toMerge) point.acknowledged = scene.edit_id;
    throw error;
  } finally {
    isEditing = false;
  }
}

export function forget({ keepsView } = {}) {
  [toMerge, first, second, wanted] = [[], [], [], undefined];
  hideParts(keepsView);
}

function hideParts(keepsView) {
  if (shown) view.select(view.selected().filter((id) => id === shown.cell || !shown.parts.includes(id)));
  shown = undefined;
  colourParts([]);
  if (!keepsView) showPreview(undefined);
  drawPoints();
}

function drawPoints() {
  view.showPicks([...toMerge, ...first], second);
}

export function pick() {
  let { segment, point_nm } = view.pointedAt();
  if (segment === undefined) throw new Error("Point at a segment, and not at a dot on it.");
  if (shown?.parts.includes(segment)) segment = shown.cell;
  return { segment, point_nm, seen: scene.edit_id };
}

export const isMerging = () => toMerge.length > 0;

export async function merge() {
  const own = pick();
  if (isMerging()) {
    const seen = toMerge[0].acknowledged ?? toMerge[0].seen;
    return edit({ action: "merge", first: toMerge, second: [own], seen });
  }
  forget();
  toMerge = [own];
  drawPoints();
  view.select([...view.selected(), own.segment]);
  say(`Merge ${own.segment} with what? Point at it and press M.`);
}

export async function addPoint(colour) {
  const point = pick();
  (colour === "red" ? first : second).push(point);
  toMerge = [];
  drawPoints();
  say(`${first.length} red and ${second.length} blue points in ${point.segment}.`);
  if (first.length && second.length) await previewPoints();
}

async function previewPoints() {
  const found = await preview({ first: [...first], second: [...second] });
  if (found) say(`${first.length} red and ${second.length} blue points. ${found.message} C cuts.`);
}

/** Shows the two parts of a split. It returns nothing if the user has gone on meanwhile. */
export async function preview(split) {
  wanted = split;
  try {
    const found = await ask({ action: "preview", ...split });
    if (wanted !== split) return;
    hideParts(true);
    shown = { ...found, split };
    showPreview(found.moment);
    view.select([...view.selected(), found.cell, ...found.parts]);
    colourParts(found.parts.map((id, place) => [id, place ? BLUE : RED]));
    return found;
  } catch (error) {
    if (wanted !== split) return;
    hideParts();
    throw error;
  }
}

/** Returns the edit that the shown parts were worked out at, if they are those of a suggestion. */
export const previewedAt = (id) => (shown && shown.split.id === id ? shown.seen : undefined);

export async function cut() {
  if (!first.length || !second.length) {
    throw new Error("A split needs at least one point on each side. Q and W add them.");
  }
  if (!shown || shown.split !== wanted || !wanted.first) return previewPoints();
  return edit({ action: "split", first, second, seen: shown.seen });
}

export function judgeSynapse(mark) {
  const { synapse } = view.pointedAt();
  if (synapse === undefined) throw new Error("Point at a synapse of a selected cell.");
  return edit({ action: "synapse", id: synapse, mark });
}

export const markBranch = (mark) => edit({ action: "branch", first: [pick()], mark });

// A preview shows the other cells as they were, and its new part's id may have been taken.
onChange((isEdited) => {
  if (after !== undefined) return forget();
  if (isEdited && wanted) reporting(() => preview({ ...wanted }));
});
