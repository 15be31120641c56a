// The cards of a session's page. Each is `{ element, update(follower) }`.

import { Chart, seriesName } from "./chart.js";
import { hasKey } from "./connection.js";
import { card, el, fill, select, setText, table } from "./dom.js";
import * as format from "./format.js";
import { truthOf } from "./history.js";
import * as inSpace from "./space-figures.js";
import * as overTime from "./time-figures.js";

const WAITING = "Waiting for rows";
const MOST_TUNED = 6;
const MOST_OUTPUTS = 8;

export const swatch = (kind, label) => el("span", { className: `swatch ${kind}` }, label);

/** A card with one chart. `figure(follower)` is asked only once there are points. */
export function chartCard(kind, title, tools, signal, figure) {
  const chart = new Chart(signal);
  const element = card(title, tools, chart.element);
  element.classList.add(kind);
  return { element, update: (live) => chart.draw(live.history.latest ? figure(live) : WAITING) };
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
  return tiles(labels, ({ history: { latest }, index, rate, connected }) => [
    connected ? (latest?.status ?? "waiting") : "offline",
    format.filterName(latest?.filter ?? filter.kind),
    format.count(index),
    format.count(Math.round(rate)),
    latest ? format.time(latest.t) : "–",
    format.percent(latest?.ess),
    format.number(latest?.loglik),
  ]);
}

/** Says why something that was asked for is not on show. */
export function cautionPanel() {
  const element = el("p.caution", { role: "status", hidden: true });
  function update({ absent, smoothed }) {
    const texts = [
      absent && "The fleet has no member with this key now. Any history that it left is shown.",
      smoothed?.problem && `No smoothed track: ${smoothed.problem}`,
    ].filter(Boolean);
    element.hidden = !texts.length;
    setText(element, texts.join(" "));
  }
  return { element, update };
}

/** Returns the smoothed estimates of the rows on show. */
const smoothedRows = ({ history, smoothed }) =>
  (smoothed?.value ?? []).filter(history.holds, history);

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
    inSpace.trackFigure(
      live.history.points,
      live.history.latest,
      live.cloud,
      plane(),
      smoothedRows(live),
    );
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

export function statesPanel({ states }, angles, plotted, signal, redraw) {
  const truth = swatch("truth", "truth");
  const smoothed = swatch("smoothed", "smoothed");
  const mode = select(
    [
      ["values", "Values"],
      ["errors", "Errors"],
    ],
    { ariaLabel: "Plot", onchange: redraw },
  );
  const tools = [swatch("estimate", "estimate"), swatch("band", "95% band"), smoothed, truth, mode];
  return chartCard("states", "States", tools, signal, (live) => {
    const { points } = live.history;
    smoothed.hidden = !live.smoothed;
    setText(smoothed, live.smoothed?.value || live.smoothed?.problem ? "smoothed" : "smoothing…");
    truth.hidden = !points.some((point) => point.truth);
    if (!plotted.size) return "Tick a state in the table below to plot it";
    const chosen = states.filter((state) => plotted.has(state));
    return overTime.statesFigure(
      points,
      chosen,
      angles,
      mode.value === "errors",
      smoothedRows(live),
    );
  });
}

/** Returns a card of the model's outputs, or nothing if it has none. */
export function outputsPanels({ outputs }, isAngle, signal) {
  if (!Object.keys(outputs ?? {}).length) return [];
  const shown = el("small");
  const tools = [shown, swatch("estimate", "estimate"), swatch("band", "95% band")];
  const figure = ({ history: { points, latest } }) => {
    const names = Object.keys(latest.outputs ?? {});
    if (!names.length) return "The newest estimate has no outputs";
    setText(
      shown,
      names.length > MOST_OUTPUTS ? `The first ${MOST_OUTPUTS} of ${names.length}` : "",
    );
    return overTime.outputsFigure(points, names.slice(0, MOST_OUTPUTS), isAngle);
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
export function tablePanel({ states }, angles, plotted, redraw) {
  const headings = ["State", "Mean", "Std", "Truth", "RMSE", "Truth in band"];
  const rows = states.map((state) => {
    const onchange = ({ target }) =>
      redraw(target.checked ? plotted.add(state) : plotted.delete(state));
    const box = el("input", { type: "checkbox", checked: plotted.has(state), onchange });
    const name = el("th", { scope: "row" }, el("label", {}, box, state));
    return el(
      "tr",
      {},
      name,
      headings.slice(1).map(() => el("td")),
    );
  });
  function update({ history }) {
    const { latest } = history;
    states.forEach((state, place) => {
      const [mean, std] = [latest?.mean[state], latest?.std[state]];
      const { rmse, coverage } = history.score(state, angles.has(state));
      const truth = latest && truthOf(latest, state);
      const numbers = [[mean, std], [std], [truth, std], [rmse]].map((pair) =>
        format.number(...pair),
      );
      [...numbers, format.percent(coverage)].forEach((text, column) =>
        setText(rows[place].cells[column + 1], text),
      );
    });
  }
  const [scroll, body] = table(headings);
  fill(body, rows);
  const element = card(
    "Latest estimate",
    el("small", {}, "Errors are over the points on show"),
    scroll,
  );
  element.classList.add("table");
  return { element, update };
}

function settingsText({ id, index, latest, members, sources, states, model, ...settings }) {
  const line = ([key, value]) => `${key}: ${JSON.stringify(value, null, 1).replace(/\n */g, " ")}`;
  return Object.entries(settings).map(line).join("\n");
}

export function settingsPanel(info) {
  const text = el("pre.scroll", { tabIndex: 0 }, settingsText(info));
  const copy = el(
    "a.link.changes",
    { href: `#/copy/${encodeURIComponent(info.id)}` },
    "Edit a copy of the model",
  );
  const element = card("Settings", copy, text);
  element.classList.add("settings");
  return { element, update: (live) => setText(text, settingsText(live.info)) };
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
