// The charts of where the target is: its track, its cloud and its modes.

import { axis, axisTitle, colour, line, plain } from "./chart.js";
import { percent } from "./format.js";
import { Z_95, hasTruth, truthOf } from "./history.js";

const SHORT_TRAIL = 25;
const MOST_MODES = 8;

/** The modes to draw: none while the target is in one place, which the estimate shows. */
const separateModes = (cloud) => (cloud?.modes.length > 1 ? cloud.modes.slice(0, MOST_MODES) : []);

/** Marks each mode with its weight, and with bars for the 95% band of each state. */
function modesTrace(modes, x, y) {
  const bars = (state) => ({
    array: modes.map(({ std }) => Z_95 * std[state]),
    color: colour("recovered"),
    thickness: 1,
    width: 0,
  });
  return {
    name: "modes",
    x: modes.map(({ mean }) => mean[x]),
    y: modes.map(({ mean }) => mean[y]),
    error_x: bars(x),
    error_y: bars(y),
    text: modes.map(({ weight }) => percent(weight)),
    textposition: "top right",
    textfont: { color: colour("ink") },
    mode: "markers+text",
    marker: { symbol: "diamond", size: 10, color: colour("recovered") },
    cliponaxis: false,
  };
}

/** Guesses which two states are a position, and what one unit of the second is in the first. */
export function planeOf(states) {
  const find = (pattern) => states.find((state) => pattern.test(state));
  const pairs = [
    [/^(lon|lng|longitude)$/i, /^(lat|latitude)$/i, "degrees"],
    [/^(east|easting)$/i, /^(north|northing)$/i, "length"],
    [/^(p|pos)?_?x_?(pos)?$/i, /^(p|pos)?_?y_?(pos)?$/i, "length"],
    [/^(position|pos|p)\[0\]$/, /^(position|pos|p)\[1\]$/, "length"],
  ].map(([x, y, unit]) => ({ x: find(x), y: find(y), unit }));
  return pairs.find(({ x, y }) => x && y) ?? { x: states[0], y: states[1] };
}

/** Whether a path crosses its own extent so often that the whole of it would be unreadable. */
function isTangled(points, states) {
  return states.some((state) => {
    const path = points.map(({ mean }) => mean[state]);
    const length = path.reduce((sum, x, place) => sum + Math.abs(x - (path[place - 1] ?? x)), 0);
    return length > 10 * (Math.max(...path) - Math.min(...path));
  });
}

/** Returns what makes a plane's vertical axis true to scale, at that height. */
export function scaleOf(unit, height) {
  // A degree of longitude shrinks towards the poles.
  const shrink = unit === "degrees" ? Math.max(Math.cos((height * Math.PI) / 180), 0.01) : 1;
  return unit && { scaleanchor: "x", scaleratio: 1 / shrink };
}

export function regionShape({ name, rings }) {
  return {
    type: "path",
    path: rings.map((ring) => `M${ring.map(([x, y]) => `${x},${y}`).join("L")}Z`).join(""),
    layer: "below",
    fillcolor: colour("region", 0.1),
    line: { color: colour("region"), width: 1.4 },
    label: { text: plain(name), font: { color: colour("region") } },
  };
}

/** The path of two states, with the cloud at its end. */
export function trackFigure(history, latest, cloud, { x, y, unit }, others = {}) {
  const { smoothed = [], forecast = [], regions = [] } = others;
  const points = unit || !isTangled(history, [x, y]) ? history : history.slice(-SHORT_TRAIL);
  const pair = (list, read) => ({ x: list.map((p) => read(p, x)), y: list.map((p) => read(p, y)) });
  const meanOf = (point, state) => point.mean[state];
  const known = points.filter(hasTruth(x)).filter(hasTruth(y));
  const trail = smoothed.filter(({ index }) => index >= points[0].index);
  const dot = (color) => ({
    mode: "markers",
    marker: { color, size: 10, line: { color: colour("card"), width: 2 } },
  });
  const dotted = { mode: "lines", line: { color: colour("forecast"), width: 1.6, dash: "dot" } };
  const modes = separateModes(cloud);
  const data = [
    { name: "truth", ...pair(known, truthOf), ...line(colour("truth"), 1.3) },
    { name: "estimate", ...pair([...points, latest], meanOf), ...line(colour("estimate"), 1.6) },
    ...(trail.length
      ? [{ name: "smoothed", ...pair(trail, meanOf), ...line(colour("smoothed"), 1.6) }]
      : []),
    ...(forecast.length
      ? [{ name: "forecast", ...pair([latest, ...forecast], meanOf), ...dotted }]
      : []),
    {
      name: "particles",
      x: cloud?.particles[x] ?? [],
      y: cloud?.particles[y] ?? [],
      mode: "markers",
      marker: { color: colour("cloud", 0.45), size: 4 },
      hoverinfo: "skip",
    },
    { name: "truth", ...pair(known.slice(-1), truthOf), ...dot(colour("truth")) },
    // The mean of separate modes lies between them, where the target is not.
    modes.length
      ? modesTrace(modes, x, y)
      : { name: "estimate", ...pair([latest], meanOf), ...dot(colour("estimate")) },
  ];
  const layout = {
    xaxis: axis({ title: axisTitle(x), nticks: 7 }),
    yaxis: axis({ title: axisTitle(y), nticks: 7, ...scaleOf(unit, latest.mean[y]) }),
    uirevision: JSON.stringify([x, y]),
    shapes: regions.map(regionShape),
  };
  return { data, layout };
}

/** The end of the track, close enough to see the cloud's shape. */
export function closeUpFigure(cloud, { x, y }) {
  const { data } = trackFigure(cloud.points, cloud.latest, cloud, { x, y });
  // Framed by the sample itself: on a fast stream it may be some rows from the estimate.
  const around = (state) => {
    const sample = cloud.particles[state];
    const mean = sample.reduce((sum, value) => sum + value, 0) / sample.length;
    const farthest = Math.max(...sample.map((value) => Math.abs(value - mean)));
    const usual = separateModes(cloud).length ? 1.5 * farthest : 4 * cloud.latest.std[state];
    const reach = Math.max(usual, 1.05 * farthest) || 1;
    const nticks = Math.abs(mean) > 1000 * reach ? 3 : 5; // Such numbers are long.
    return axis({ range: [mean - reach, mean + reach], nticks, tickangle: 0, fixedrange: true });
  };
  return {
    data,
    layout: { xaxis: around(x), yaxis: around(y), margin: { l: 30, r: 6, t: 6, b: 20 } },
  };
}

/** Stands in for the track when the model has one state. */
export function cloudFigure(latest, cloud, state) {
  const marker = { color: colour("cloud", 0.6) };
  const data = [
    {
      type: "histogram",
      name: "particles",
      x: cloud?.particles[state] ?? [],
      nbinsx: 40,
      histnorm: "probability",
      marker,
    },
  ];
  const rule = (x, name) => ({
    type: "line",
    x0: x,
    x1: x,
    yref: "paper",
    y0: 0,
    y1: 1,
    line: { color: colour(name), width: 2 },
  });
  const modes = separateModes(cloud);
  const shapes = modes.length
    ? modes.map(({ mean, weight }) => ({
        ...rule(mean[state], "recovered"),
        label: {
          text: percent(weight),
          textposition: "end",
          textangle: 0,
          xanchor: "left",
          yanchor: "top",
        },
      }))
    : [rule(latest.mean[state], "estimate")];
  if (hasTruth(state)(latest)) shapes.push(rule(truthOf(latest, state), "truth"));
  const layout = {
    xaxis: axis({ title: axisTitle(state) }),
    yaxis: axis({ tickformat: ".0%" }),
    bargap: 0.08,
    shapes,
  };
  return { data, layout };
}
