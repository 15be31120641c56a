// What each chart shows: functions from a session's points to a Plotly figure.

import { axis, axisTitle, colour, plain, seriesName } from "./chart.js";
import { isDate } from "./format.js";
import { Z_95, truthOf, wrap } from "./history.js";

const SHORT_TRAIL = 25;
const STATUS_SYMBOLS = { recovered: "diamond", outlier: "circle", lost: "x" };

const line = (color, width) => ({ mode: "lines", line: { color, width } });
const hasTruth = (state) => (point) => !Number.isNaN(truthOf(point, state));

/** Returns the points' times, in the unit of the axis. */
function times(points) {
  const scale = points.length && isDate(points[0].t) ? 1000 : 1;
  return points.map(({ t }) => t * scale);
}

/** Stacks panels, each `{ traces, yaxis }`, over one time axis. */
function overTime(points, panels) {
  const gap = panels.length > 1 ? 0.14 / panels.length : 0;
  const share = (1 + gap) / panels.length;
  const x = times(points);
  const layout = { hovermode: "x unified" };
  const data = panels.flatMap(({ traces, yaxis }, place) => {
    const suffix = place ? place + 1 : "";
    const top = 1 - place * share;
    const domain = [Math.max(0, top - share + gap), top];
    layout[`yaxis${suffix}`] = axis({ domain, nticks: 5, fixedrange: true, ...yaxis });
    return traces.map((trace) => ({ x, yaxis: `y${suffix}`, ...trace }));
  });
  layout.xaxis = axis({
    type: isDate(points[0].t) ? "date" : "linear",
    anchor: panels.length > 1 ? `y${panels.length}` : "y",
    tickangle: 0,
    spikecolor: colour("muted"),
    spikethickness: -2,
  });
  return { data, layout, panels: panels.length };
}

function statePanel(points, state, isAngle, asErrors) {
  // An angle is drawn unwrapped, or each turn past π would look like a jump.
  const gap = (to, from) => (isAngle ? wrap(to - from) : to - from);
  let level = points[0].mean[state];
  const mean = points.map((point) => (asErrors ? 0 : (level += gap(point.mean[state], level))));
  const edge = (sign) => ({
    y: points.map((point, place) => mean[place] + sign * Z_95 * point.std[state]),
    ...line(colour("estimate"), 0),
    hoverinfo: "skip",
  });
  const traces = [edge(-1), { ...edge(1), fill: "tonexty", fillcolor: colour("estimate", 0.2) }];
  if (points.some(hasTruth(state))) {
    const y = points.map(
      (point, place) => mean[place] + gap(truthOf(point, state), point.mean[state]),
    );
    traces.push({ name: "truth", y, connectgaps: true, ...line(colour("truth"), 1.3) });
  }
  const mode = points.length > 1 ? "lines" : "markers";
  traces.push({ name: "estimate", y: mean, ...line(colour("estimate"), 1.6), mode });
  return { traces, yaxis: { title: axisTitle(state) } };
}

/** With `asErrors` the estimate is subtracted, which shows a band that is narrow beside its path. */
export function statesFigure(points, states, angles, asErrors) {
  return overTime(
    points,
    states.map((state) => statePanel(points, state, angles.has(state), asErrors)),
  );
}

/** Guesses which two states are a position, and what one unit of the second is in the first. */
export function planeOf(states) {
  const find = (pattern) => states.find((state) => pattern.test(state));
  const pairs = [
    [/^(lon|lng|longitude)$/i, /^(lat|latitude)$/i, "degrees"],
    [/^(east|easting)$/i, /^(north|northing)$/i, "length"],
    [/^(p|pos)?_?x_?(pos)?$/i, /^(p|pos)?_?y_?(pos)?$/i, "length"],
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

/** The path of two states, with the cloud at its end. */
export function trackFigure(history, latest, cloud, { x, y, unit }) {
  const points = unit || !isTangled(history, [x, y]) ? history : history.slice(-SHORT_TRAIL);
  const pair = (list, read) => ({ x: list.map((p) => read(p, x)), y: list.map((p) => read(p, y)) });
  const meanOf = (point, state) => point.mean[state];
  const known = points.filter(hasTruth(x)).filter(hasTruth(y));
  const dot = (color) => ({
    mode: "markers",
    marker: { color, size: 10, line: { color: colour("card"), width: 2 } },
  });
  const data = [
    { name: "truth", ...pair(known, truthOf), ...line(colour("truth"), 1.3) },
    { name: "estimate", ...pair([...points, latest], meanOf), ...line(colour("estimate"), 1.6) },
    {
      name: "particles",
      x: cloud?.particles[x] ?? [],
      y: cloud?.particles[y] ?? [],
      mode: "markers",
      marker: { color: colour("cloud", 0.45), size: 4 },
      hoverinfo: "skip",
    },
    { name: "truth", ...pair(known.slice(-1), truthOf), ...dot(colour("truth")) },
    { name: "estimate", ...pair([latest], meanOf), ...dot(colour("estimate")) },
  ];
  // A degree of longitude shrinks towards the poles.
  const scaleratio =
    unit === "degrees" ? 1 / Math.max(Math.cos((latest.mean[y] * Math.PI) / 180), 0.01) : 1;
  const layout = {
    xaxis: axis({ title: axisTitle(x), nticks: 7 }),
    yaxis: axis({ title: axisTitle(y), nticks: 7, ...(unit && { scaleanchor: "x", scaleratio }) }),
    uirevision: JSON.stringify([x, y]),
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
    const reach = Math.max(4 * cloud.latest.std[state], 1.05 * farthest) || 1;
    return axis({ range: [mean - reach, mean + reach], nticks: 5, tickangle: 0, fixedrange: true });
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
  const shapes = [rule(latest.mean[state], "estimate")];
  if (hasTruth(state)(latest)) shapes.push(rule(truthOf(latest, state), "truth"));
  const layout = {
    xaxis: axis({ title: axisTitle(state) }),
    yaxis: axis({ tickformat: ".0%" }),
    bargap: 0.08,
    shapes,
  };
  return { data, layout };
}

const SHARE_AXIS = { range: [0, 1.06], tickformat: ".0%", tickvals: [0, 0.5, 1] };

export function healthFigure(points) {
  const y = points.map(({ ess }) => ess);
  const traces = [
    {
      name: "ESS",
      y,
      ...line(colour("cloud"), 1.1),
      fill: "tozeroy",
      fillcolor: colour("cloud", 0.12),
    },
  ];
  for (const [status, symbol] of Object.entries(STATUS_SYMBOLS)) {
    const marked = points.filter((point) => point.status === status);
    traces.push({
      name: status,
      x: times(marked),
      y: marked.map(() => 1),
      mode: "markers",
      marker: { symbol, size: 7, color: colour(status) },
      cliponaxis: false,
      hoverinfo: "name",
    });
  }
  return overTime(points, [{ traces, yaxis: SHARE_AXIS }]);
}

export function orderingFigure(points, labels) {
  const traces = labels.map((label, place) => ({
    name: plain(label),
    y: points.map(({ ordering }) => ordering?.probabilities?.[place] ?? null),
    ...line(colour(seriesName(place)), 0),
    stackgroup: "splits",
    fillcolor: colour(seriesName(place), 0.6),
  }));
  return overTime(points, [{ traces, yaxis: { ...SHARE_AXIS, range: [0, 1.01] } }]);
}

export function tuningFigure(points, names) {
  const panel = (name, place) => {
    const y = points.map(({ tuning }) => tuning?.[name] ?? null);
    const trace = {
      name: plain(name),
      y,
      connectgaps: true,
      ...line(colour(seriesName(place)), 1.6),
    };
    return { traces: [trace], yaxis: { nticks: 3 } };
  };
  return overTime(points, names.map(panel));
}
