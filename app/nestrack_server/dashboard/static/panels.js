// The cards of a session's page. Each is `{ element, update(follower) }`.

import { Chart, seriesName } from "./chart.js";
import { hasKey } from "./connection.js";
import { card, el, fill, select, setText, table } from "./dom.js";
import * as format from "./format.js";
import { regionsIn } from "./geometry.js";
import { truthOf } from "./history.js";
import { anglesOf } from "./rotations.js";
import * as inSpace from "./space-figures.js";
import * as overTime from "./time-figures.js";

const MOST_LISTED = 200; // States.
const MOST_TUNED = 6;
const MOST_ROTATIONS = 4;
const MOST_OUTPUTS = 8;

export const swatch = (kind, label) => el("span", { className: `swatch ${kind}` }, label);

/** Returns why a chart has nothing to show. */
export const absenceOf = ({ loading }) => (loading ? "Loading" : "Waiting for rows");

/** A card with one chart. `figure(follower)` is asked only once there are points. */
export function chartCard(kind, title, tools, signal, figure) {
  const chart = new Chart(signal);
  const element = card(title, tools, chart.element);
  element.classList.add(kind);
  return {
    element,
    update: (live) => chart.draw(live.history.latest ? figure(live) : absenceOf(live)),
  };
}

/** A small chart above its legend, which `figure(follower, legend)` may fill. */
function smallCard(title, swatches, signal, figure) {
  const legend = el("div.legend", {}, swatches);
  const panel = chartCard("small", title, [], signal, (live) => figure(live, legend));
  panel.element.append(legend);
  return panel;
}

/** A row of figures, which `read(live)` returns as text. The first is a status. */
export function tiles(labels, read) {
  const values = labels.map(() => el("dd"));
  const boxes = labels.map((label, place) => el("div", {}, el("dt", {}, label), values[place]));
  function update(live) {
    const texts = read(live);
    values[0].className = `status ${texts[0]}`;
    texts.forEach((text, place) => setText(values[place], text));
  }
  return { element: el("dl.summary", {}, boxes), update };
}

export function summaryPanel({ filter, fleet }) {
  const labels = [
    "Status",
    "Filter",
    fleet ? "Rows of the fleet" : "Rows",
    "Rows a second",
    "Time",
    "Effective sample size",
    "Log-likelihood",
  ];
  return tiles(labels, ({ history: { latest }, index, rate, connected, loading }) => [
    connected ? (latest?.status ?? (loading ? "loading" : "waiting")) : "offline",
    format.filterName(latest?.filter ?? filter.kind),
    format.count(index),
    format.rate(rate, connected),
    latest ? format.time(latest.t) : "–",
    format.percent(latest?.ess),
    format.number(latest?.loglik),
  ]);
}

/** Names the target's alerts that are on, and says why something asked for is not on show. */
export function cautionPanel() {
  const element = el("p.caution", { role: "status", hidden: true });
  function update({ absent, smoothed, forecast, alerts }) {
    const on = alerts.on.filter(({ id }) => id === undefined).map(({ alert }) => alert);
    const texts = [
      on.length && `Alerts that are on: ${format.names(on, 8)}.`,
      absent && "The fleet has no member with this key now. Any history that it left is shown.",
      smoothed?.problem && `No smoothed track: ${smoothed.problem}`,
      forecast?.problem && `No forecast: ${forecast.problem}`,
    ].filter(Boolean);
    element.hidden = !texts.length;
    setText(element, texts.join(" "));
  }
  return { element, update };
}

/** Returns the smoothed estimates of the rows on show. */
export const smoothedRows = ({ history, smoothed }) =>
  (smoothed?.value ?? []).filter(history.holds, history);

const othersOf = (live) => ({ smoothed: smoothedRows(live), forecast: live.forecast?.value ?? [] });

/** Returns the track and a close-up of its end; with one state, a histogram and nothing. */
export function trackPanels({ states }, signal, redraw) {
  if (states.length === 1) {
    const histogram = ({ history, cloud }) => inSpace.cloudFigure(history.latest, cloud, states[0]);
    return [chartCard("track", "Particle cloud", [], signal, histogram)];
  }
  const guess = inSpace.planeOf(states);
  const choices = states.map((state) => [state, state]);
  const across = select(choices, {
    value: guess.x,
    ariaLabel: "Horizontal axis",
    onchange: redraw,
  });
  const up = select(choices, { value: guess.y, ariaLabel: "Vertical axis", onchange: redraw });
  const plane = () => {
    const [x, y] = [across.value, up.value];
    return x === guess.x && y === guess.y ? guess : { x, y };
  };
  const track = (live) =>
    inSpace.trackFigure(live.history.points, live.history.latest, live.cloud, plane(), {
      ...othersOf(live),
      regions: regionsIn(live.info, plane()),
    });
  const closeUp = ({ cloud, absent }) =>
    cloud ? inSpace.closeUpFigure(cloud, plane()) : absent ? "None" : "Sampling";
  const legend = [
    swatch("cloud", "particles"),
    swatch("estimate", "estimate"),
    swatch("truth", "truth"),
  ];
  return [
    chartCard("track", "Track", [across, up], signal, track),
    smallCard("Particle cloud", legend, signal, closeUp),
  ];
}

export function statesPanel(states, angles, plotted, signal, redraw) {
  const chosen = () => states.filter((state) => plotted.has(state));
  return bandsPanel("states", "States", chosen, angles, signal, redraw);
}

/** Returns a card of roll, pitch and yaw for each of the first few rotations. */
export function rotationPanels({ rotations = [] }, angles, signal, redraw) {
  return rotations
    .slice(0, MOST_ROTATIONS)
    .map((name) =>
      bandsPanel("rotation", `Rotation ${name}`, () => anglesOf(name), angles, signal, redraw),
    );
}

/** A card of the `chosen()` states over time, each with its band. */
function bandsPanel(kind, title, chosen, angles, signal, redraw) {
  const [truth, smoothed, forecast, adapted] = ["truth", "smoothed", "forecast", "adapted"].map(
    (name) => Object.assign(swatch(name, name), { hidden: true }),
  );
  const mode = select(
    [
      ["values", "Values"],
      ["errors", "Errors"],
    ],
    { ariaLabel: kind === "states" ? "Plot" : `Plot ${title} as`, onchange: redraw },
  );
  const always = [swatch("estimate", "estimate"), swatch("band", "95% band")];
  const tools = [always, smoothed, forecast, adapted, truth, mode];
  return chartCard(kind, title, tools, signal, (live) => {
    const { points } = live.history;
    smoothed.hidden = !live.smoothed;
    setText(smoothed, live.smoothed?.value || live.smoothed?.problem ? "smoothed" : "smoothing…");
    truth.hidden = !points.some((point) => point.truth);
    [forecast.hidden, adapted.hidden] = [!live.forecast, !points.some((point) => point.adapted)];
    if (!chosen().length) return "Tick a state in the table below to plot it";
    return overTime.statesFigure(points, chosen(), angles, mode.value === "errors", othersOf(live));
  });
}

/** The noise levels in force, over the stated ones. It shows only while some point has any. */
export function adaptedPanel(signal) {
  const legend = el("div.tools");
  const figure = ({ history: { points, latest } }) => {
    const newestFirst = points.toReversed().flatMap((x) => [...overTime.factorsOf(x).keys()]);
    const names = [...new Set(newestFirst)].slice(0, MOST_TUNED).sort();
    const now = overTime.factorsOf(latest);
    const label = (name) =>
      now.has(name) ? `${name}: ×${format.number(now.get(name))}` : `${name}: as stated`;
    fill(
      legend,
      names.map((name, place) => swatch(seriesName(place), label(name))),
    );
    return overTime.adaptedFigure(points, names);
  };
  const { element, update } = chartCard("noise", "Adapted noise levels", legend, signal, figure);
  element.hidden = true;
  const show = (live) =>
    (element.hidden = !live.history.points.some((point) => point.adapted)) || update(live);
  return { element, update: show };
}

/** Returns a card of the model's outputs, or nothing if it has none. */
export function outputsPanels({ outputs }, isAngle, signal) {
  if (!Object.keys(outputs ?? {}).length) return [];
  const shown = el("small");
  const tools = [shown, swatch("estimate", "estimate"), swatch("band", "95% band")];
  const figure = ({ history: { points, latest }, forecast }) => {
    const names = Object.keys(latest.outputs ?? {});
    if (!names.length) return "The newest estimate has no outputs";
    setText(
      shown,
      names.length > MOST_OUTPUTS ? `The first ${MOST_OUTPUTS} of ${names.length}` : "",
    );
    return overTime.outputsFigure(
      points,
      names.slice(0, MOST_OUTPUTS),
      isAngle,
      forecast?.value ?? [],
    );
  };
  return [chartCard("outputs", "Outputs", tools, signal, figure)];
}

export function healthPanel(signal) {
  const legend = ["recovered", "outlier", "lost"].map((status) => swatch(status, status));
  return smallCard("ESS and status", legend, signal, ({ history }) =>
    overTime.healthFigure(history.points),
  );
}

export function orderingPanel({ ordering }, signal) {
  const labels = (ordering?.splits ?? []).map((split) => format.names(split));
  const policy = { exp3: "Exp3", hedge: "Hedge" }[ordering?.policy];
  const title = policy ? `Outer states by ${policy}` : "Outer states";
  return smallCard(title, [], signal, ({ history: { points, latest } }, legend) => {
    if (!labels.length) return "This filter does not split its states";
    const shares = latest.ordering?.probabilities;
    if (points.every(({ ordering }) => !ordering?.outer?.length) && latest.ordering) {
      fill(legend);
      return "Nothing is sampled, so no states are split";
    }
    if (!policy || !shares) return `Fixed: ${labels[0]}`;
    fill(
      legend,
      labels.map((label, place) =>
        swatch(seriesName(place), `${label}: ${format.percent(shares[place])}`),
      ),
    );
    return overTime.orderingFigure(points, labels);
  });
}

export function tuningPanel(signal) {
  return smallCard("Tuned by SPSA", [], signal, ({ history: { points } }, legend) => {
    const values = new Map(points.flatMap(({ tuning }) => Object.entries(tuning ?? {})));
    const names = [...values.keys()];
    const label = (name, place) =>
      swatch(
        place < MOST_TUNED ? seriesName(place) : "unplotted",
        `${name}: ${format.number(values.get(name))}`,
      );
    fill(legend, names.map(label));
    if (!names.length) return "Nothing is being tuned";
    return overTime.tuningFigure(points, names.slice(0, MOST_TUNED));
  });
}

/** The newest estimate of every state. Its tick boxes change the set `plotted`. */
export function tablePanel(states, angles, plotted, redraw) {
  const headings = ["State", "Mean", "Std", "Truth", "RMSE", "Truth in band"];
  const [scroll, body] = table(headings);
  const search = el("input", { type: "search", placeholder: "Search", ariaLabel: "Search states" });
  let listed;
  function row(state) {
    const onchange = ({ target }) =>
      redraw(target.checked ? plotted.add(state) : plotted.delete(state));
    const box = el("input", { type: "checkbox", checked: plotted.has(state), onchange });
    const cells = headings.slice(1).map(() => el("td"));
    return el("tr", {}, el("th", { scope: "row" }, el("label", {}, box, state)), cells);
  }
  function list() {
    listed = states.filter((state) => state.includes(search.value.trim())).slice(0, MOST_LISTED);
    fill(body, listed.map(row));
  }
  search.oninput = () => redraw(list());
  list();
  function update({ history }) {
    const { latest } = history;
    listed.forEach((state, place) => {
      const [mean, std] = [latest?.mean[state], latest?.std[state]];
      const { rmse, coverage } = history.score(state, angles.has(state));
      const truth = latest && truthOf(latest, state);
      const numbers = [[mean, std], [std], [truth, std], [rmse]].map((pair) =>
        format.number(...pair),
      );
      [...numbers, format.percent(coverage)].forEach((text, column) =>
        setText(body.rows[place].cells[column + 1], text),
      );
    });
  }
  const many = states.length > MOST_LISTED;
  const hint = many ? `${MOST_LISTED} at a time` : "Errors are over the points on show";
  const element = card("Latest estimate", [el("small", {}, hint), many && search], scroll);
  element.classList.add("table");
  return { element, update };
}

/** Until the first row: how to send one. */
export function startPanel({ id, index, fleet, targets }, model) {
  const [written = "y"] = Object.keys(model.observe ?? {});
  const name = written.replace(/\[.*\]$/, (indices) => indices.replace(/ *[a-z_]\w*/gi, "0"));
  const address = new URL(`v1/sessions/${id}/observations`, location.href);
  const key = hasKey ? ' -H "Authorization: Bearer $KEY"' : "";
  const values = { [name]: 1.5 };
  const row = targets ? { detections: [values] } : { key: fleet && "van 7", values };
  const command = `curl ${address}${key} -d '${JSON.stringify(row)}'`;
  const advice = el("p", {}, "Simulate a target, upload a file, or send rows from anywhere:");
  const element = card("No rows yet", [], advice, el("pre", {}, command));
  element.classList.add("start", "changes");
  element.hidden = index > 0;
  return { element, update: ({ index }) => (element.hidden = index > 0) };
}
