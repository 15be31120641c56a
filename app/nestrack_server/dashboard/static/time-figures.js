// The charts over time: functions from a session's points to a Plotly figure.

import { axis, axisTitle, colour, line, plain, seriesName } from "./chart.js";
import { isDate, number } from "./format.js";
import { Z_95, hasTruth, truthOf, wrap } from "./history.js";

const STATUS_SYMBOLS = { recovered: "diamond", outlier: "circle", lost: "x" };
const MOST_SPANS = 50;
const GOLDEN_RATIO = (1 + Math.sqrt(5)) / 2;
const MOST_MARKERS = 300; // Of one sensor, beside those set aside. Each is an element of the page.

/** Returns the points' times, in the unit of the axis. */
export function times(points) {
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

/** Returns the two traces that fill the 95% band about some means. */
export function band(means, stds, tone, more) {
  const edge = (sign) => ({
    y: means.map((mean, place) => mean + sign * Z_95 * stds[place]),
    ...line(colour(tone), 0),
    hoverinfo: "skip",
    ...more,
  });
  return [edge(-1), { ...edge(1), fill: "tonexty", fillcolor: colour(tone, 0.2) }];
}

const gapOf = (isAngle, name) => (to, from) => (isAngle ? wrap(to - from, name) : to - from);

/** An angle is drawn unwrapped, or each turn past π would look like a jump. */
function unwrapped(values, isAngle, name) {
  let level = values.find(Number.isFinite);
  const next = (value) => (Number.isFinite(value) ? (level += wrap(value - level, name)) : value);
  return isAngle ? values.map(next) : values;
}

function statePanel(points, state, isAngle, asErrors, { smoothed = [], forecast = [] }) {
  const gap = gapOf(isAngle, state);
  const own = points.map((point) => point.mean[state]);
  const mean = asErrors ? own.map(() => 0) : unwrapped(own, isAngle, state);
  /** Returns where another value is drawn, beside the estimate of the point at that place. */
  const beside = (value, place) => mean[place] + gap(value, own[place]);
  const stds = (rows) => rows.map(({ std }) => std[state]);
  const traces = band(mean, stds(points), "estimate");
  if (points.some(hasTruth(state))) {
    const y = points.map((point, place) => beside(truthOf(point, state), place));
    traces.push({ name: "truth", y, connectgaps: true, ...line(colour("truth"), 1.3) });
  }
  const mode = points.length > 1 ? "lines" : "markers";
  traces.push({ name: "estimate", y: mean, ...line(colour("estimate"), 1.6), mode });
  const places = new Map(points.map(({ index }, place) => [index, place]));
  // A late row is smoothed at its own time, which is not that of its estimate.
  const rows = smoothed.filter(({ index, t }) => points[places.get(index)]?.t === t);
  if (rows.length) {
    const [x, y] = [times(rows), rows.map((row) => beside(row.mean[state], places.get(row.index)))];
    traces.push(...band(y, stds(rows), "smoothed", { x }));
    traces.push({ name: "smoothed", x, y, ...line(colour("smoothed"), 1.6) });
  }
  const ahead = [points.at(-1), ...forecast.filter(({ t }) => t > points.at(-1).t)];
  if (ahead.length > 1) {
    const path = unwrapped(
      ahead.map((row) => row.mean[state]),
      isAngle,
      state,
    );
    const [x, y] = [
      times(ahead),
      path.map((value) => (asErrors ? 0 : mean.at(-1) + value - path[0])),
    ];
    const dashed = { color: colour("forecast"), width: 1.6, dash: "dot" };
    traces.push(...band(y, stds(ahead), "forecast", { x }));
    traces.push({ name: "forecast", x, y, mode: "lines", line: dashed });
  }
  // A long name, such as that of a rotation's angle, is cut to its last words.
  return { traces, yaxis: { title: axisTitle(state.replace(/^\S+ /, "")) } };
}

/** With `asErrors` the estimate is subtracted, which shows a band that is narrow beside its path. */
export function statesFigure(points, states, angles, asErrors, others) {
  const figure = overTime(
    points,
    states.map((state) => statePanel(points, state, angles.has(state), asErrors, others)),
  );
  figure.layout.shapes = adaptedSpans(points);
  return figure;
}

/** Shades the stretches in which some noise level was not the stated one. */
function adaptedSpans(points) {
  const [x, spans] = [times(points), []];
  points.forEach(({ adapted }, place) => {
    if (!adapted) return;
    if (!points[place - 1]?.adapted) spans.push({ x0: x[Math.max(place - 1, 0)] });
    spans.at(-1).x1 = x[place];
  });
  const look = { fillcolor: colour("outlier", 0.1), line: { width: 0 }, layer: "below" };
  return spans
    .slice(-MOST_SPANS)
    .map((span) => ({ ...span, ...look, yref: "paper", y0: 0, y1: 1 }));
}

/** Returns the factors on the stated sds that an estimate lists, by what they apply to. */
export function factorsOf({ adapted }) {
  const sensors = Object.entries(adapted?.sensors ?? {}).map(([name, x]) => [`sensor ${name}`, x]);
  return new Map([...(adapted?.process ? [["process", adapted.process]] : []), ...sensors]);
}

export function adaptedFigure(points, names) {
  const factors = points.map(factorsOf);
  const traces = names.map((name, place) => ({
    name: plain(name),
    y: factors.map((each) => each.get(name) ?? 1),
    ...line(colour(seriesName(place)), 1.6),
  }));
  const yaxis = { type: "log", tickprefix: "×", dtick: "D2", minorloglabels: "complete" };
  return overTime(points, [{ traces, yaxis: { ...yaxis, title: axisTitle("sd over stated") } }]);
}

export function outputsFigure(points, names, isAngle, forecast = []) {
  const moment = (outputs, kind) =>
    Object.fromEntries(names.map((name) => [name, outputs?.[name]?.[kind] ?? NaN]));
  const asState = ({ t, outputs }) => {
    return { t, mean: moment(outputs, "mean"), std: moment(outputs, "std") };
  };
  const [asStates, ahead] = [points.map(asState), { forecast: forecast.map(asState) }];
  const panel = (name) => {
    const { traces, yaxis } = statePanel(asStates, name, isAngle(name), false, ahead);
    if (!isChance(asStates, name)) return { traces, yaxis };
    return {
      traces: traces.filter((trace) => trace.name),
      yaxis: { ...yaxis, ...SHARE_AXIS, range: [-0.04, 1.04] },
    };
  };
  return overTime(points, names.map(panel));
}

/** An output that is only ever 0 or 1 has a probability for its mean, and a band would mislead. */
function isChance(points, name) {
  const known = points.filter(({ mean }) => Number.isFinite(mean[name]));
  const fits = ({ mean: { [name]: p }, std: { [name]: std } }) =>
    Math.abs(std ** 2 - p * (1 - p)) < 1e-12;
  return known.length > 0 && known.every(fits);
}

function quantile(values, level) {
  const rising = values.filter(Number.isFinite).sort((a, b) => a - b);
  return rising[Math.floor(level * rising.length)];
}

/** Whether a line would be a scribble, as for a range to one beacon after another. */
function jumpsAbout(predicted, stds, gap) {
  const steps = predicted.slice(1).map((value, place) => Math.abs(gap(value, predicted[place])));
  const extent = Math.max(...predicted) - Math.min(...predicted);
  return (
    steps.length > 20 && quantile(steps, 0.75) > Math.max(4 * quantile(stds, 0.5), extent / 10)
  );
}

function readingsPanel(all, name, isAngle, asResiduals) {
  const isAside = (row) => row.set_aside?.includes(name);
  const own = all.filter(({ innovations }) => Object.hasOwn(innovations, name));
  const fewAside = own.filter(isAside).length <= MOST_MARKERS;
  // Thinned by index, the same rows stay as the window moves, and no cycle in them is missed.
  const isKept = ({ index }) => (index * GOLDEN_RATIO) % 1 < MOST_MARKERS / own.length;
  const rows = own.filter((row) => isKept(row) || (isAside(row) && fewAside));
  const part = (key) => rows.map(({ innovations }) => innovations[name][key] ?? NaN);
  const [x, values, predicted, stds] = [times(rows), part("value"), part("predicted"), part("std")];
  const asDots = !asResiduals && jumpsAbout(predicted, stds, gapOf(isAngle));
  const centre = asResiduals ? rows.map(() => 0) : unwrapped(predicted, isAngle && !asDots);
  const y = values.map((value, place) => {
    const gap = gapOf(isAngle)(value, predicted[place]);
    return asResiduals ? gap / stds[place] : Number.isFinite(gap) ? centre[place] + gap : value;
  });
  const marks = (aside, marker) => {
    const chosen = (_, place) => Boolean(isAside(rows[place])) === aside;
    return { x: x.filter(chosen), y: y.filter(chosen), mode: "markers", marker, cliponaxis: false };
  };
  // A wild reading or a vague first prediction would flatten all the rest, so the axis keeps to the
  // readings that were used. Those beyond it are marked at its edge.
  const used = [...marks(false).y, ...centre.slice(1), ...(asResiduals ? [-3, 3] : [])].filter(
    Number.isFinite,
  );
  const usual = quantile(stds, 0.5);
  const [least, most] = [Math.min(...used), Math.max(...used)];
  const room = Math.max(0.15 * (most - least), asResiduals ? 0 : Z_95 * (usual ?? 0));
  const range = room > 0 ? [least - room, most + room] : undefined;
  const aside = marks(true, { color: colour("lost"), size: 7, symbol: "x" });
  const text = aside.y.map((value) => number(value));
  if (range) aside.y = aside.y.map((value) => Math.min(Math.max(value, range[0]), range[1]));
  const dots = {
    mode: "markers",
    marker: { color: colour("estimate"), size: 6, symbol: "circle-open" },
  };
  const traces = [
    ...(asDots ? [] : band(centre, asResiduals ? rows.map(() => 1) : stds, "estimate", { x })),
    { name: "prediction", x, y: centre, ...(asDots ? dots : line(colour("estimate"), 1.2)) },
    { name: "reading", ...marks(false, { color: colour("cloud"), size: 4 }) },
    { name: "set aside", ...aside, text, hovertemplate: "%{text}" },
  ];
  return { traces, yaxis: { title: axisTitle(name), range } };
}

/** Each sensor's readings over their prediction; `asResiduals`, their gaps in predicted sds. */
export function readingsFigure(rows, names, isAngle, asResiduals) {
  return overTime(
    rows,
    names.map((name) => readingsPanel(rows, name, isAngle(name), asResiduals)),
  );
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
    y: points.map(({ ordering }) =>
      ordering?.outer?.length ? ordering.probabilities?.[place] : null,
    ),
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
