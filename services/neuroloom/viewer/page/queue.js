// The queue of suggestions.

import { edit, forget, preview, previewedAt } from "./editing.js";
import { button, say, section } from "./panel.js";
import { after, onChange, scene } from "./scene.js";
import * as view from "./view.js";

const LISTED = 4;
let current;
/** Its place, or that of the one which has moved up since it left the queue. */
let place = 0;

const described = ({ kind, cells }) => `${kind} ${cells.join(" and ")}`;

function draw() {
  const { suggestions, suggestion_count } = scene;
  const found = suggestions.findIndex(({ id }) => id === current?.id);
  current = suggestions[found];
  if (current) place = found;
  const rows = suggestions.slice(place, place + LISTED).map((one, step) => {
    const text = `${described(one)}, by ${one.rule}, ${one.confidence?.toFixed(2)}`;
    const row = button(() => visit(place + step), text);
    return Object.assign(row, { ariaCurrent: String(one === current) });
  });
  const title = current ? `Suggestion ${place + 1} of ${suggestion_count}` : `Suggestions: ${suggestion_count}`;
  section("suggestions", suggestions.length ? title : "", rows);
}

async function visit(next, before = "") {
  const count = scene.suggestions.length;
  forget();
  if (!count) return say(`${before}No edit is suggested.`);
  current = scene.suggestions[(next + count) % count];
  draw();
  view.select(current.cells);
  view.goTo(current.point_nm);
  const title = `${before}Suggestion ${place + 1} of ${scene.suggestion_count}: ${described(current)}.`;
  say(title);
  if (current.kind !== "split" || after !== undefined) return;
  try {
    const found = await preview({ id: current.id });
    if (found) say(`${title} ${found.message}`);
  } catch (error) {
    say(`${title} ${error.message}`, "error");
  }
}

export const next = () => visit(current ? place + 1 : place);
export const previous = () => visit(place - 1);

export async function judge(action) {
  if (!current) throw new Error("Press J to see a suggestion first.");
  const { id, kind } = current;
  const seen = previewedAt(id);
  if (action === "accept" && kind === "split" && seen === undefined) return visit(place);
  const message = await edit({ action, id, seen: seen ?? scene.edit_id });
  await visit(place, `${message} `);
}

onChange(draw);
