// The cards of a session's page. Each is `{ element, update(follower) }`.

import { Chart, seriesName } from "./chart.js";
import { card, el, fill, select, setText } from "./dom.js";
import * as figures from "./figures.js";
import * as format from "./format.js";
import { truthOf } from "./history.js";

const WAITING = "Waiting for rows";
const MOST_TUNED = 6;

const swatch = (kind, label) => el("span.swatch", { className: `swatch ${kind}` }, label);

/** A card with one chart. `figure(follower)` is asked only once there are points. */
function chartCard(kind, title, tools, signal, figure) {
  const chart = new Chart(signal);
  const element = card(title, tools, chart.element);
  element.classList.add(kind);
  return { element, update: (live) => chart.draw(live.history.latest ? figure(live) : WAITING) };
}

export function summaryPanel() {
  const labels = [
    "Status",
    "Rows",
    "Rows a second",
    "Time",
    "Effective sample size",
    "Log-likelihood",
  ];
  const values = labels.map(() => el("dd"));
  const tiles = labels.map((label, place) => el("div", {}, el("dt", {}, label), values[place]));
  function update({ history: { latest }, rate, connected }) {
    const status = connected ? (latest?.status ?? "waiting") : "offline";
    values[0].className = `status ${status}`;
    const texts = [
      status,
      format.count(latest?.index ?? 0),
      format.count(Math.round(rate)),
      latest ? format.time(latest.t) : "–",
      format.percent(latest?.ess),
      format.number(latest?.loglik),
    ];
    texts.forEach((text, place) => setText(values[place], text));
  }
  return { element: el("dl.summary", {}, tiles), update };
}

export function trackPanel({ states }, signal, redraw) {
  const legend = swatch("cloud", "particles");
  if (states.length === 1) {
    return chartCard("track", "Particle cloud", legend, signal, ({ history, cloud }) =>
      figures.cloudFigure(history.latest, cloud, states[0]),
    );
  }
  const plane = figures.planeOf(states);
  const choices = states.map((state) => [state, state]);
  const across = select(choices, {
    value: plane.x,
    ariaLabel: "Horizontal axis",
    onchange: redraw,
  });
  const up = select(choices, { value: plane.y, ariaLabel: "Vertical axis", onchange: redraw });
  return chartCard("track", "Track", [legend, across, up], signal, ({ history, cloud }) => {
    const [x, y] = [across.value, up.value];
    const chosen = x === plane.x && y === plane.y ? plane : { x, y };
    return figures.trackFigure(history.points, history.latest, cloud, chosen);
  });
}

export function statesPanel({ states }, angles, plotted, signal) {
  const truth = swatch("truth", "truth");
  const legend = [swatch("estimate", "estimate"), swatch("band", "95% band"), truth];
  return chartCard("states", "States", legend, signal, ({ history: { points } }) => {
    truth.hidden = !points.some((point) => point.truth);
    if (!plotted.size) return "Tick a state in the table below to plot it";
    return figures.statesFigure(
      points,
      states.filter((state) => plotted.has(state)),
      angles,
    );
  });
}

export function healthPanel(signal) {
  const legend = ["recovered", "outlier", "lost"].map((status) => swatch(status, status));
  return chartCard("small", "ESS and status", legend, signal, ({ history }) =>
    figures.healthFigure(history.points),
  );
}

export function orderingPanel({ ordering }, signal) {
  const labels = (ordering?.splits ?? []).map((split) => format.names(split));
  const policy = { exp3: "Exp3", hedge: "Hedge" }[ordering?.policy];
  const legend = el("div.legend");
  const title = policy ? `Outer states by ${policy}` : "Outer states";
  const panel = chartCard("small", title, [], signal, ({ history: { points, latest } }) => {
    if (!labels.length) return "This filter does not split its states";
    const shares = latest.ordering?.probabilities;
    if (!policy || !shares) return `Fixed: ${labels[0]}`;
    fill(
      legend,
      labels.map((label, place) =>
        swatch(seriesName(place), `${label}: ${format.percent(shares[place])}`),
      ),
    );
    return figures.orderingFigure(points, labels);
  });
  panel.element.append(legend);
  return panel;
}

export function tuningPanel(signal) {
  const legend = el("div.legend");
  const panel = chartCard("small", "Tuned by SPSA", [], signal, ({ history: { points } }) => {
    const values = new Map(points.flatMap(({ tuning }) => Object.entries(tuning ?? {})));
    const names = [...values.keys()].filter((name) => typeof values.get(name) === "number");
    const label = (name, place) =>
      swatch(
        place < MOST_TUNED ? seriesName(place) : "unplotted",
        `${name}: ${format.number(values.get(name))}`,
      );
    fill(legend, names.map(label));
    if (!names.length) return "Nothing is being tuned";
    return figures.tuningFigure(points, names.slice(0, MOST_TUNED));
  });
  panel.element.append(legend);
  return panel;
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
  const head = el(
    "thead",
    {},
    el(
      "tr",
      {},
      headings.map((text) => el("th", { scope: "col" }, text)),
    ),
  );
  const table = el("div.scroll", {}, el("table", {}, head, el("tbody", {}, rows)));
  const element = card(
    "Latest estimate",
    el("small", {}, "Errors are over the points on show"),
    table,
  );
  element.classList.add("table");
  return { element, update };
}

export function settingsPanel({ id, index, latest, sources, states, ...settings }) {
  const text = el("pre.scroll", { tabIndex: 0 }, JSON.stringify(settings, null, 2));
  const element = card("Settings", [], text);
  element.classList.add("settings");
  return { element, update() {} };
}
