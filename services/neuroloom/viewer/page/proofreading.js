// The keys and buttons.

import { toggleTypes } from "./colours.js";
import { addPoint, cut, edit, forget, isMerging, judgeSynapse, markBranch, merge } from "./editing.js";
import * as lists from "./lists.js";
import { addSection, button, element, reporting, say, section, swatches } from "./panel.js";
import * as queue from "./queue.js";
import { start } from "./scene.js";

const compartment = element("select", { ariaLabel: "Compartment" });
let armed, canEdit;

const [points, edits] = [true, true];
const COMMANDS = {
  m: { text: "Merge: one segment, then the other", points, edits, run: merge },
  q: { text: "Split: add a red point", points, edits, run: () => addPoint("red") },
  w: { text: "Split: add a blue point", points, edits, run: () => addPoint("blue") },
  c: { text: "Split: cut as shown", edits, run: cut },
  u: { text: "Undo my last edit", edits, run: () => edit({ action: "undo" }) },
  d: { text: "Branch is done", points, edits, run: () => markBranch("done") },
  t: { text: "Branch is of the compartment:", points, edits, run: () => markBranch(compartment.value) },
  y: { text: "Synapse is true", points, edits, run: () => judgeSynapse("accept") },
  f: { text: "Synapse is false", points, edits, run: () => judgeSynapse("reject") },
  j: { text: "Next suggestion", run: queue.next },
  k: { text: "Previous suggestion", run: queue.previous },
  g: { text: "Accept the suggestion, and go on", edits, run: () => queue.judge("accept") },
  i: { text: "Dismiss the suggestion, and go on", edits, run: () => queue.judge("dismiss") },
  p: { text: "List a cell's partners", points, run: lists.listPartners },
  ";": { text: "Colour selected cells by type, or not", run: toggleTypes },
  escape: { text: "Forget the points", run: () => (forget(), say("")) },
};

function run(command) {
  armed = undefined;
  return reporting(() => {
    if (command.edits && !canEdit) throw new Error("This viewer is read-only.");
    // A merge's first point does not wait through other commands for its second.
    if (isMerging() && command !== COMMANDS.m) forget();
    return command.run();
  });
}

function arm(command) {
  if (!command.points) return run(command);
  armed = command;
  say(`${command.text}. Click in the view.`);
}

async function onClick() {
  const command = armed;
  await run(command);
  if (command === COMMANDS.m && isMerging()) armed = command;
}

function listen() {
  const onKey = (event) => {
    const command = COMMANDS[event.key.toLowerCase()];
    const isTyping = event.target.isContentEditable || event.target.matches("input, textarea, select");
    const isOther = event.ctrlKey || event.metaKey || event.altKey || event.shiftKey || event.repeat;
    if (command && !isTyping && !isOther) run(command);
  };
  let pressed;
  const onRelease = ({ target, x, y, button }) => {
    const isClick = button === 0 && pressed && Math.hypot(x - pressed.x, y - pressed.y) < 4;
    if (armed && isClick && target.closest(".neuroglancer-rendered-data-panel")) onClick();
  };
  addEventListener("keydown", onKey, true);
  addEventListener("pointerdown", (event) => (pressed = event), true);
  addEventListener("pointerup", onRelease, true);
  compartment.onchange = () => compartment.blur();
}

await reporting(async () => {
  addSection("suggestions");
  lists.addSections();
  for (const id of ["keys", "legend", "types"]) addSection(id);
  const { can_edit, author, compartments, legend } = await start();
  canEdit = can_edit;
  compartment.append(...compartments.map((name) => element("option", {}, name)));
  const keys = Object.entries(COMMANDS)
    .filter(([, command]) => canEdit || !command.edits)
    .flatMap(([key, command]) => [
      button(() => arm(command), element("kbd", {}, key.slice(0, 3).toUpperCase()), command.text),
      ...(key === "t" ? [compartment] : []),
    ]);
  section("keys", "Point and press a key, or click here first", keys);
  section("legend", "Skeletons and dots", swatches(Object.entries(legend)));
  if (canEdit) await lists.allowUndoing();
  listen();
  const role = canEdit ? `Editing as ${author}.` : "Read-only.";
  say(`${role} Double-click selects a cell. H shows the keys of Neuroglancer.`);
});
