// The pointer, the selection and the camera. Ids are strings here, and BigInt in Neuroglancer.

import { stopPrefetching } from "./drawing.js";

const viewer = window.viewer;
const layerNamed = (name) => viewer.layerManager.getLayerByName(name)?.layer;
const segments = () => layerNamed("segments")?.displayState;
const unitsNm = () => Array.from(viewer.coordinateSpace.value.scales, (metres) => metres * 1e9);
const inUnits = (pointNm) => pointNm.map((value, axis) => value / unitsNm()[axis]);

/** The segment, the synapse and the point under the pointer, as far as there are any. */
export function pointedAt() {
  if (!viewer.mouseState.updateUnconditionally()) return {};
  const values = viewer.layerSelectedValues.toJSON();
  // In a section, take the voxel's segment. In 3-D take what is drawn: the voxel may be a neighbour's.
  const panels = Array.from(viewer.display.panels);
  const isSection = panels.some((panel) => panel.sliceView && panel.element.matches(":hover"));
  const drawn = values.skeletons?.value ?? values.segments?.value;
  const isDot = viewer.mouseState.pickedAnnotationId !== undefined;
  // Neuroglancer moves the position to a dot under the pointer, which may lie in another section.
  const position = isSection ? viewer.mouseState.unsnappedPosition : viewer.mouseState.position;
  const value = isSection ? layerNamed("segments")?.getValueAt(position, {}) : isDot ? undefined : drawn;
  const segment = value == null ? undefined : String(value.key ?? value);
  const isVolume = layerNamed("image") !== undefined;
  return {
    segment: isVolume && segment === "0" ? undefined : segment,
    synapse: values.inputs?.annotationId ?? values.outputs?.annotationId,
    point_nm: unitsNm().map((size, axis) => size * position[axis]),
  };
}

export function selected() {
  const ids = segments()?.segmentationGroupState.value.visibleSegments ?? [];
  return Array.from(ids, String);
}

export function select(ids) {
  const group = segments()?.segmentationGroupState.value;
  if (selected().sort().join() === [...new Set(ids)].sort().join()) return;
  group?.selectedSegments.clear();
  group?.visibleSegments.add(ids.map(BigInt));
}

/** Also zooms the 3-D view in to `spanNm`, unless it is closer. */
export function goTo(pointNm, spanNm = 60000) {
  if (!pointNm) return;
  stopPrefetching();
  viewer.position.value = Float32Array.from(inUnits(pointNm));
  const scale = spanNm / Math.min(...unitsNm());
  viewer.projectionScale.value = Math.min(viewer.projectionScale.value, scale);
}

/** Goes to a point, and shows all that lies within `reachNm` of it in 3-D. */
export function frame(pointNm, reachNm) {
  goTo(pointNm);
  viewer.projectionScale.value = Math.max(2.4 * reachNm, 2000) / Math.min(...unitsNm());
}

/** Where the user is, and what is selected. */
export function place() {
  const { position, crossSectionScale, projectionScale, projectionOrientation } = viewer.state.toJSON();
  return { camera: { position, crossSectionScale, projectionScale, projectionOrientation }, cells: selected() };
}

export function returnTo(camera) {
  stopPrefetching();
  viewer.state.restoreState(camera);
}

export function showPicks(first, second) {
  const points = (picks, colour) =>
    picks.map((pick, place) => ({
      type: "point",
      id: colour + place,
      point: inUnits(pick.point_nm),
      props: [colour],
    }));
  layerNamed("picks")?.localAnnotations?.restoreState([
    ...points(first, "#ff0000"),
    ...points(second, "#0000ff"),
  ]);
}

/** Takes pairs of an id and a colour like #rrggbb. The others keep the colour of their id. */
export function colour(pairs) {
  const colours = segments()?.segmentationColorGroupState.value.segmentStatedColors;
  colours?.clear();
  for (const [id, hex] of pairs) {
    colours?.set(BigInt(id), BigInt(`0x${hex.match(/\w\w/g).reverse().join("")}`));
  }
}

export function onSelection(listener) {
  let shown = "";
  viewer.state.changed.add(() => {
    const now = selected().join();
    if (now !== shown) queueMicrotask(listener);
    shown = now;
  });
}
