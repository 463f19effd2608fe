// The colours that cells have instead of their id's: by type, and red and blue in a preview.

import { section, swatches } from "./panel.js";
import { onChange, scene } from "./scene.js";
import { get } from "./server.js";
import * as view from "./view.js";

const TYPE_COLOURS = "e69f00 56b4e9 009e73 f0e442 0072b2 d55e00 cc79a7 ffffff".split(" ");
let types, typesAt;
let parts = [];

async function readTypes() {
  typesAt = scene.revision.stored;
  const { ids, properties } = (await get(`data/${typesAt}/cells/info`)).inline;
  const { tags, values } = properties.find(({ type }) => type === "tags");
  types = new Map(ids.map((id, place) => [id, [values[place][0], tags[values[place][0]]]]));
  paint();
}

function paint() {
  const legend = new Map();
  const pairs = (types ? view.selected() : []).map((id) => {
    const [place, name] = types.get(id) ?? [];
    const colour = name ? `#${TYPE_COLOURS[place % TYPE_COLOURS.length]}` : "#777777";
    legend.set(name ?? "no type", colour);
    return [id, colour];
  });
  view.colour(new Map([...pairs, ...parts]));
  section("types", legend.size ? "Types" : "", swatches(legend));
}

export function toggleTypes() {
  if (!types) return readTypes();
  types = undefined;
  paint();
}

/** Takes pairs of an id and a colour. */
export function colourParts(pairs) {
  if (!pairs.length && !parts.length) return;
  parts = pairs;
  paint();
}

view.onSelection(() => types && paint());
onChange(() => types && typesAt !== scene.revision.stored && readTypes());
