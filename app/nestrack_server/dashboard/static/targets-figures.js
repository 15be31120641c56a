// The charts of several targets: their labelled trails, and the detections that they came from.

import { axis, axisTitle, colour, line, plain, seriesName } from "./chart.js";
import { Z_95 } from "./history.js";
import { regionShape, scaleOf } from "./space-figures.js";

const MOST_LABELS = 60;
const MOST_DOTS = 6000;
const BOX_TRAIL = 30; // Scans.
const COLOURS = 5; // The sixth is grey, as clutter is.

export const toneOf = (id) => seriesName(id % COLOURS);
export const labelOf = (track) => [track.id, track.class ?? []].flat().join(" ");
const colourOf = (id) => colour(toneOf(id));

/**
 * Returns how to put a detection on the plane of two states, if the sensors' equations show that:
 * they read those states directly, or their range and bearing from the origin.
 */
export function locator({ observe = {} }, { x, y }) {
  const reading = (...forms) =>
    Object.keys(observe).find((name) => {
      const text = String(observe[name]).replaceAll(" ", "");
      const mean = text.match(/^(?:normal\(|laplace\(|student_t\([\w.]+,)(.*),[^,]*\)$/)?.[1];
      return forms.includes(mean);
    });
  const [across, up] = [reading(x), reading(y)];
  const range = reading(`hypot(${x},${y})`, `hypot(${y},${x})`, `sqrt(${x}^2+${y}^2)`);
  const bearing = reading(`atan2(${y},${x})`);
  return (z) => {
    if (across in z && up in z) return [z[across], z[up]];
    if (range in z && bearing in z)
      return [z[range] * Math.cos(z[bearing]), z[range] * Math.sin(z[bearing])];
  };
}

/** A scan's detections may be written as an object of equally long lists. */
function asList(detections) {
  if (Array.isArray(detections)) return detections;
  const columns = Object.entries(detections);
  const at = (_, place) => Object.fromEntries(columns.map(([name, list]) => [name, list[place]]));
  return columns[0]?.[1].map(at) ?? [];
}

/** Returns the newest scans' detections, each with its scan's age and the id of its track. */
export function detectionsOf(scans, points) {
  const estimates = new Map(points.map((point) => [point.index, point]));
  const found = [];
  for (const [age, { index, detections }] of scans.toReversed().entries()) {
    const tracks = estimates.get(index)?.tracks;
    if (!tracks || found.length > MOST_DOTS) continue;
    const ids = new Map(tracks.map(({ detection, id }) => [detection, id]));
    const { t } = estimates.get(index);
    asList(detections).forEach((z, place) => found.push({ z, t, age, id: ids.get(place) }));
  }
  return found;
}

/** Returns the estimates to draw trails of: the smoothed ones, if those are on show. */
export function trailsOf({ history, smoothed }) {
  const points = smoothed?.value?.points.filter(history.holds, history);
  return points?.length ? { points, latest: history.latest } : history;
}

function dots(name, places, marker) {
  const [x, y] = [0, 1].map((side) => places.map((place) => place[side]));
  return { name, x, y, mode: "markers", marker, hoverinfo: "x+y+name" };
}

/** Trails of one colour share a trace, since Plotly is slow with hundreds. */
function trailTraces(points, { x, y }) {
  const trails = Map.groupBy(
    points.flatMap(({ tracks, t }) => tracks.map(({ id, mean }) => ({ id, mean, t }))),
    ({ id }) => id,
  );
  const byColour = Map.groupBy(trails.values(), ([{ id }]) => id % COLOURS);
  const ended = [...trails.values()]
    .map((trail) => trail.at(-1))
    .filter(({ id }) => !points.at(-1).tracks.some((track) => track.id === id));
  const labels = {
    name: "ended",
    x: ended.map(({ mean, t }) => mean[x] ?? t),
    y: ended.map(({ mean, t }) => mean[y] ?? t),
    text: ended.map(({ id }) => String(id)),
    mode: "text",
    textposition: "top right",
    visible: trails.size <= MOST_LABELS,
    hoverinfo: "skip",
  };
  const lines = [...byColour].map(([place, group]) => {
    const along = (state) =>
      group.flatMap((trail) => [...trail.map(({ mean, t }) => mean[state] ?? t), null]);
    return { x: along(x), y: along(y), ...line(colourOf(place), 2), hoverinfo: "skip" };
  });
  return [...lines, labels];
}

function headsTrace({ tracks, t }, { x, y }) {
  const bars = (state) => ({
    array: tracks.map(({ std }) => Z_95 * (std[state] ?? 0)),
    color: colour("muted"),
    thickness: 1,
    width: 0,
  });
  return {
    name: "tracks",
    x: tracks.map(({ mean }) => mean[x] ?? t),
    y: tracks.map(({ mean }) => mean[y] ?? t),
    error_x: bars(x),
    error_y: bars(y),
    text: tracks.map(({ id }) => String(id)),
    textposition: "top right",
    textfont: { color: colour("ink"), size: 12 },
    mode: tracks.length > MOST_LABELS ? "markers" : "markers+text",
    marker: { size: 7, color: tracks.map(({ id }) => colourOf(id)) },
    hovertemplate: "track %{text}<br>%{x}, %{y}<extra></extra>",
    cliponaxis: false,
  };
}

function plane(x, y, scale) {
  return {
    xaxis: axis({ title: axisTitle(x) }),
    yaxis: axis({ title: axisTitle(y), ...scale }),
    uirevision: `${x} ${y}`,
    hovermode: "closest",
  };
}

export function trailsFigure({ points, latest }, detections, states, locate, regions) {
  const { x, y, unit } = states;
  const placed = (newest) =>
    detections.filter(({ age }) => !age === newest).flatMap(({ z }) => [locate(z)].filter(Boolean));
  const truth = Array.isArray(latest.truth) ? latest.truth : [];
  const truePlace = (target) => [x, y].map((name) => (name === "t" ? latest.t : target[name]));
  const ring = { symbol: "circle-open", size: 13, color: colour("ink"), line: { width: 1 } };
  const data = [
    dots("earlier detections", placed(false), { size: 3, color: colour("muted", 0.3) }),
    dots("detections", placed(true), { size: 5, color: colour("muted") }),
    ...trailTraces(points, states),
    dots("truth", truth.map(truePlace), ring),
    headsTrace(latest, states),
  ];
  const layout = plane(x, y, scaleOf(unit, latest.tracks[0]?.mean[y] ?? 0));
  return { data, layout: { ...layout, shapes: regions.map(regionShape) } };
}

/** Returns one trace of rectangles, each `{ x, y, w, h }` about its centre. */
function rectangles(name, boxes, color, width, dash) {
  const around = (centre, size, signs) =>
    boxes.flatMap((box) => [...signs.map((sign) => box[centre] + (sign * box[size]) / 2), null]);
  const [x, y] = [around("x", "w", [-1, 1, 1, -1, -1]), around("y", "h", [-1, -1, 1, 1, -1])];
  return { name, x, y, mode: "lines", line: { color, width, dash }, hoverinfo: "skip" };
}

/** Each track's box and id in the image, whose y runs down, over the newest detections' boxes. */
export function boxesFigure({ points, latest }, detections, [width, height], regions) {
  const seen = detections
    .filter(({ age }) => !age)
    .map(({ z }) => ({
      x: z.left + z.width / 2,
      y: z.top + z.height / 2,
      w: z.width,
      h: z.height,
    }));
  const { tracks, truth } = latest;
  const present = new Set(tracks.map(({ id }) => id));
  const recent = points
    .slice(-BOX_TRAIL)
    .map((point) => ({ ...point, tracks: point.tracks.filter(({ id }) => present.has(id)) }));
  const boxes = [...Map.groupBy(tracks, ({ id }) => id % COLOURS)].map(([place, some]) =>
    rectangles(
      "boxes",
      some.map(({ mean }) => mean),
      colourOf(place),
      2,
    ),
  );
  // The id of a box that is partly outside the image is written at its edge.
  const corner = (centre, size, end) => {
    const [low, high] = [-0.5, 0.5].map((side) => centre + side * Math.abs(size));
    return high > 0 && low < end ? Math.max(low, 0) : low;
  };
  const labels = {
    name: "tracks",
    x: tracks.map(({ mean }) => corner(mean.x, mean.w, width)),
    y: tracks.map(({ mean }) => corner(mean.y, mean.h, height)),
    text: tracks.map((track) => plain(labelOf(track))),
    mode: "text",
    textposition: "top right",
    textfont: { color: tracks.map(({ id }) => colourOf(id)), size: 12, weight: 700 },
    hovertemplate: "track %{text}<extra></extra>",
    cliponaxis: false,
  };
  const data = [
    rectangles("detections", seen, colour("muted"), 1),
    rectangles("truth", Array.isArray(truth) ? truth : [], colour("ink"), 1, "dot"),
    ...trailTraces(recent, { x: "x", y: "y" }).map((trace) => ({ ...trace, opacity: 0.4 })),
    ...boxes,
    labels,
  ];
  const frame = { constrain: "domain", showline: true, mirror: true, linecolor: colour("muted") };
  const layout = plane("x", "y", { ...frame, range: [height, 0], scaleanchor: "x" });
  Object.assign(layout.xaxis, frame, { range: [0, width] });
  return { data, layout: { ...layout, shapes: regions.map(regionShape) } };
}

/** Draws what the sensors read: grey for clutter, and otherwise in its track's colour. */
export function detectionsFigure(detections, x, y) {
  const read = ({ z, t }, name) => (name === "t" ? t : z[name]);
  const shown = detections.filter((each) => [x, y].every((name) => read(each, name) !== undefined));
  if (!shown.length) return "No detections in the last scans";
  const trace = (name, some, color, size) =>
    dots(
      name,
      some.map((each) => [read(each, x), read(each, y)]),
      { color, size: some.map(({ age }) => (age ? size : 1.6 * size)) },
    );
  const { true: loose = [], false: held = [] } = Object.groupBy(shown, ({ id }) => !id);
  const colours = held.map(({ id }) => colourOf(id));
  const data = [
    trace("no track", loose, colour("muted", 0.5), 4),
    trace("tracked", held, colours, 5),
  ];
  return { data, layout: plane(x, y) };
}

export function countFigure({ points }) {
  const x = points.map(({ t }) => t);
  const series = (name, read, tone, shape) => ({
    name,
    x,
    y: points.map(read),
    mode: "lines",
    line: { color: colour(tone), width: 1.5, shape },
  });
  const known = ({ truth }) => (Array.isArray(truth) ? truth.length : null);
  const data = [
    series("expected", ({ count }) => count, "series-1", "linear"),
    series("tracks", ({ tracks }) => tracks.length, "series-2", "hv"),
    series("truth", known, "truth", "hv"),
  ];
  return { data, layout: { xaxis: axis(), yaxis: axis({ rangemode: "tozero" }), hovermode: "x" } };
}
