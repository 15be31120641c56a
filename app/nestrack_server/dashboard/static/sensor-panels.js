// The cards that say whether the model fits its sensors, and what the session has refused.

import { card, el, fill, select, setText, table } from "./dom.js";
import * as format from "./format.js";
import { chartCard, swatch } from "./panels.js";
import { readingsFigure } from "./time-figures.js";

const FIRST_PLOTTED = 4;
const MOST_LISTED = 200;

/** Returns the chart of readings, and the diagnostics whose tick boxes choose its sensors. */
export function sensorPanels(isAngle, signal, redraw) {
  const ticks = new Map(); // Of the sensors that have been heard from.
  const hear = (name) => ticks.has(name) || ticks.set(name, ticks.size < FIRST_PLOTTED);
  return [
    readingsPanel(ticks, hear, isAngle, signal, redraw),
    diagnosticsPanel(ticks, hear, redraw),
  ];
}

function readingsPanel(ticks, hear, isAngle, signal, redraw) {
  const choices = [
    ["values", "Values"],
    ["residuals", "Residuals"],
  ];
  const mode = select(choices, { ariaLabel: "Plot readings as", onchange: redraw });
  const tools = [
    swatch("cloud", "reading"),
    swatch("lost aside", "set aside"),
    swatch("estimate", "prediction"),
    swatch("band", "95% band"),
    mode,
  ];
  return chartCard("readings", "Readings", tools, signal, ({ history, readings }) => {
    if (readings.problem) return `No predictions: ${readings.problem}`;
    if (!readings.value) return "Asking for the predictions";
    const rows = readings.value.filter(history.holds, history).sort((a, b) => a.t - b.t);
    const heard = new Set(rows.flatMap(({ innovations }) => Object.keys(innovations)));
    if (!heard.size) return "The rows on show have no readings";
    heard.forEach(hear);
    const chosen = [...heard].filter((name) => ticks.get(name));
    if (!chosen.length) return "Tick a sensor under Diagnostics to plot it";
    chosen.sort((a, b) => a.localeCompare(b, "en", { numeric: true }));
    return readingsFigure(rows, chosen, isAngle, mode.value === "residuals");
  });
}

const figuresOf = ({ count, set_aside: aside, bias, nis, autocorrelation }) => [
  ...[count, aside].map((number) => format.count(Math.round(number))),
  ...[bias, nis, autocorrelation].map(format.score),
];

function diagnosticsPanel(ticks, hear, redraw) {
  const [scroll, body] = table(["Sensor", "Count", "Set aside", "Bias", "NIS", "Autocorr."]);
  const advice = el("div.advice", {}, el("small", {}, "Loading"));
  const footnote = el("small", { hidden: true }, "In grey: over about the last 100 readings.");
  const rows = new Map();
  let told;
  function rowOf(name) {
    const onchange = ({ target }) => redraw(ticks.set(name, target.checked));
    const label = el("label", {}, el("input", { type: "checkbox", onchange }), name);
    const cells = Array.from({ length: 5 }, () => el("td", {}, el("div"), el("small")));
    rows.set(name, body.appendChild(el("tr", {}, el("th", { scope: "row" }, label), cells)));
  }
  function update({ diagnostics: { value, problem }, history, loading }) {
    const sensors = Object.entries(value?.sensors ?? {}).filter(([, { count }]) => count > 0);
    const listed = new Map(sensors.slice(0, MOST_LISTED));
    for (const [name, { recent, ...whole }] of listed) {
      hear(name);
      if (!rows.has(name)) rowOf(name);
      const { cells } = rows.get(name);
      cells[0].querySelector("input").checked = ticks.get(name);
      const lately = recent?.count < whole.count ? figuresOf(recent) : [];
      figuresOf(whole).forEach((text, column) => {
        setText(cells[column + 1].firstChild, text);
        setText(cells[column + 1].lastChild, lately[column] ?? "");
      });
    }
    footnote.hidden = !sensors.some(([, { recent, count }]) => recent?.count < count);
    for (const [name, row] of rows) row.hidden = !listed.has(name);
    const warnings = problem ? [problem] : (value?.advice ?? []);
    const none = loading || (history.latest && !value) ? "Loading" : "No readings yet.";
    const calm = sensors.length ? "Nothing speaks against the model." : none;
    const more = sensors.length > MOST_LISTED && `The first ${MOST_LISTED} sensors are listed.`;
    if (told === (told = JSON.stringify([warnings, calm, more]))) return;
    const notes = [!warnings.length && calm, more].filter(Boolean);
    fill(
      advice,
      warnings.map((sentence) => el("p.caution", {}, sentence)),
      notes.map((sentence) => el("small", {}, sentence)),
    );
  }
  const hint = el("small", {}, "A right model has NIS near 1, and the others near 0");
  const element = card("Diagnostics", hint, advice, scroll, footnote);
  element.classList.add("diagnostics");
  return { element, update };
}

/** The newest rows that the session refused. It shows only once there is one. */
export function refusedPanel() {
  const [scroll, body] = table(["After row", "Why", "Row"]);
  const total = el("small");
  const element = card("Refused rows", total, scroll);
  element.classList.add("refused");
  element.hidden = true;
  let shown;
  function update({ refused: { value } }) {
    if (value === shown) return;
    shown = value;
    element.hidden = !value?.items.length;
    if (element.hidden) return;
    const { count, items } = value;
    const part = items.length < count ? `The newest ${items.length} of ` : "";
    setText(total, `${part}${format.rows(count)}, which changed nothing`);
    const line = ({ after, code, detail, row }) =>
      el(
        "tr",
        {},
        el("td", {}, format.count(after)),
        el("td", {}, el("strong", {}, code), `: ${detail}`),
        el("td.code", {}, row),
      );
    fill(body, items.map(line).reverse());
  }
  return { element, update };
}
