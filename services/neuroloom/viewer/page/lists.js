// The lists of cells, of a cell's partners, of edits and of named places.

import { edit, pick } from "./editing.js";
import { addSection, button, element, field, inTurn, reporting, say, section } from "./panel.js";
import { after, onChange, scene, showAfter } from "./scene.js";
import { ask, runKey } from "./server.js";
import * as view from "./view.js";

const COLUMNS = { cable_nm: "Length", inputs: "In", outputs: "Out" };
// The list of cells waits, so that the view is served first.
const CELLS_DELAY_MS = 400;
const PLACES = `places ${runKey}`;
const search = field("Find an id or a type");
let order = "cable_nm";
let partnersOf, logUntil, cellsTimer;
let canEdit = false;

export function addSections() {
  const headings = Object.entries(COLUMNS).map(([name, text]) =>
    button(() => ((order = name), listCells()), text),
  );
  addSection("partners");
  addSection("cells", search, element("div", { className: "cell" }, element("b", {}, "Cell"), ...headings));
  addSection("log", field("Go to an edit's number", (text) => listLog(text || undefined)));
  addSection("places", field("Name this place", addPlace));
  search.oninput = () => reporting(listCells);
  listPlaces();
}

export function allowUndoing() {
  canEdit = true;
  return listLog();
}

async function followed(cells, seen) {
  return (await ask({ action: "scene", cells, seen, after })).selected;
}

function micrometres(nm) {
  return nm === null ? "…" : `${(nm / 1000).toFixed(nm < 1e5 ? 1 : 0)} µm`;
}

const listCells = inTurn(async () => {
  if (!scene.tables.includes("cells")) return;
  const { cells } = await ask({ action: "cells", order, text: search.value, after });
  const rows = cells.map(({ id, label, cable_nm, inputs, outputs }) => {
    const texts = [`${id} ${label}`.trim(), micrometres(cable_nm), inputs ?? "", outputs ?? ""];
    const row = button(() => goToCell(id), ...texts.map((text) => element("span", {}, text)));
    return Object.assign(row, { className: "cell" });
  });
  section("cells", `Cells, by ${order === "cable_nm" ? "length" : order}`, rows);
});

async function goToCell(id) {
  view.select([id]);
  const { point_nm, reach_nm } = await ask({ action: "place", id, after });
  view.frame(point_nm, reach_nm);
  say(`Cell ${id}.`);
}

const showPartners = inTurn(async () => {
  const { cell, partners, total } = await ask({ action: "partners", id: partnersOf, after });
  const rows = partners.map(({ id, direction, synapses, point_nm }) => {
    const jump = () => {
      view.select([cell, id]);
      view.goTo(point_nm);
    };
    return button(jump, `${synapses} ${direction} ${id}`);
  });
  section("partners", `Synapses of ${cell}`, rows);
  return total ? `${rows.length} of ${total} connections of ${cell}. Click one.` : `${cell} has no partner.`;
});

export async function listPartners() {
  const chosen = view.selected();
  const isPointing = view.pointedAt().segment !== undefined;
  partnersOf = !isPointing && chosen.length === 1 ? chosen[0] : pick().segment;
  say(await showPartners());
}

const listLog = inTurn(async (until) => {
  logUntil = until;
  const { log } = await ask({ action: "log", id: until });
  const rows = log.map(({ id, what, author, point_nm, cells, is_undone, can_undo }) => {
    const go = async () => {
      view.goTo(point_nm);
      if (cells.length) view.select(await followed(cells, id));
    };
    const text = button(go, `${id}. ${what}, by ${author}`);
    const undo = canEdit && can_undo ? [button(() => edit({ action: "undo", id }), "Undo")] : [];
    const show = button(() => showAfter(id), "Show");
    return element("div", { className: is_undone ? "edit undone" : "edit" }, text, show, ...undo);
  });
  const oldest = log.at(-1)?.id ?? 0;
  if (until !== undefined) rows.unshift(button(() => listLog(), "Latest edits"));
  if (oldest > 1) rows.push(button(() => listLog(oldest - 1), "Older edits"));
  if (oldest === 1) rows.push(button(() => showAfter(0), "Show the state before all edits"));
  section("log", log.length ? "Edits" : "", rows);
});

const readPlaces = () => JSON.parse(localStorage.getItem(PLACES) ?? "[]");

function changePlaces(name, ...added) {
  const others = readPlaces().filter((place) => place.name !== name);
  localStorage.setItem(PLACES, JSON.stringify([...others, ...added]));
  listPlaces();
}

function addPlace(name) {
  if (name) changePlaces(name, { name, seen: scene.edit_id, ...view.place() });
}

function listPlaces() {
  const rows = readPlaces().map(({ name, seen, camera, cells }) => {
    const go = async () => {
      view.returnTo(camera);
      view.select(await followed(cells, seen));
    };
    return element("div", { className: "edit" }, button(go, name), button(() => changePlaces(name), "Remove"));
  });
  section("places", "Places", rows);
}

addEventListener("storage", listPlaces);
onChange(async () => {
  clearTimeout(cellsTimer);
  cellsTimer = setTimeout(() => reporting(listCells), cellsTimer ? CELLS_DELAY_MS : 0);
  await Promise.all([listLog(logUntil), partnersOf && showPartners()]);
});
