// The charts over time: functions from a session's points to a Plotly figure.

import { axis, axisTitle, colour, line, plain, seriesName } from "./chart.js";
import { isDate } from "./format.js";
import { Z_95, hasTruth, truthOf, wrap } from "./history.js";

const STATUS_SYMBOLS = { recovered: "diamond", outlier: "circle", lost: "x" };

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
  const next = (value) => (isAngle ? (level += gap(value, level)) : value);
  const mean = points.map((point) => (asErrors ? 0 : next(point.mean[state])));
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

export function outputsFigure(points, names) {
  const moment = (outputs, kind) =>
    Object.fromEntries(names.map((name) => [name, outputs?.[name]?.[kind] ?? NaN]));
  const asStates = points.map(({ t, outputs }) => {
    return { t, mean: moment(outputs, "mean"), std: moment(outputs, "std") };
  });
  return statesFigure(asStates, names, new Set(), false);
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
