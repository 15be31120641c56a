// The page of one target, a session's or a fleet's member: its actions, and the loop that redraws its panels.

import { alertPanels, followAlerts } from "./alerts.js";
import { client, modelOf } from "./connection.js";
import { button, el, select, sleep } from "./dom.js";
import { fieldPanels, fieldsOf } from "./field-panels.js";
import { fleetView } from "./fleet-view.js";
import { Follower } from "./follower.js";
import * as format from "./format.js";
import { Hindsight } from "./hindsight.js";
import { MOST_POINTS } from "./history.js";
import { trackMapPanel } from "./map-panel.js";
import { angleTest } from "./names.js";
import * as panels from "./panels.js";
import { parametersPanel } from "./parameters.js";
import { anglesOf, shownStates } from "./rotations.js";
import { refusedPanel, sensorPanels } from "./sensor-panels.js";
import { actions, feedBar, pageHeader } from "./session-actions.js";
import { settingsPanel } from "./settings-panel.js";
import { planeOf } from "./space-figures.js";
import { targetsView } from "./targets-view.js";

const SPANS = [100, 300, 1000, 10_000, 100_000];
const SPAN_KEY = "nestrack-span";
const FIRST_PLOTTED = 4;
const MOST_NUMBERS = 500_000; // States times points on show.
const SHORTEST_REST = 100; // Milliseconds between drawings.
const LONGEST_REST = 1500;

const reload = () => dispatchEvent(new Event("nestrack-reload"));

export async function sessionView(id, key, signal) {
  const session = client.session(id);
  const info = await session.info();
  const model = await modelOf(info);
  signal.throwIfAborted();
  if (!info.fleet && key !== undefined)
    throw new Error(`${id} is not a fleet, so it has no members.`);
  if (info.fleet && key === undefined) return fleetView(session, info, model, signal, reload);
  if (info.targets) return targetsView(session, info, model, signal, reload);
  return targetView(session, info, model, key, signal);
}

function targetView(session, info, model, key, signal) {
  const isAngle = angleTest(model);
  const states = shownStates(info);
  const turns = new Set((info.rotations ?? []).flatMap(anglesOf));
  const angles = new Set([...turns, ...states.filter(isAngle)]);
  const others = states.filter((state) => !turns.has(state));
  const plotted = new Set((others.length ? others : states).slice(0, FIRST_PLOTTED));
  const fits = (rows, place) =>
    !place || Math.min(rows, MOST_POINTS) * states.length < MOST_NUMBERS;
  const spans = SPANS.filter(fits);
  const usual = Math.min(localStorage.getItem(SPAN_KEY) ?? 300, spans.at(-1));
  const span = select(
    spans.map((rows) => [rows, `Last ${format.rows(rows)}`]),
    { ariaLabel: "Rows on show", value: usual },
  );
  const follower = new Follower(session, info, key, Number(span.value), signal, reload);
  const hindsight = new Hindsight(session, follower, signal, () => follower.version++);
  const alerts = followAlerts(
    session,
    () => follower.info,
    key,
    signal,
    () => follower.version++,
  );
  const freeze = () => ({ ...follower.freeze(), ...hindsight.freeze(), alerts: alerts() });

  let drawn = null; // The follower's version that is on screen.
  let shown = freeze();
  let paused = false;
  let resting = new AbortController();
  const redraw = () => {
    drawn = null;
    resting.abort();
  };
  const pause = button("Pause", () => {
    paused = !paused;
    pause.textContent = paused ? "Resume" : "Pause";
    span.disabled = smooth.disabled = ahead.disabled = horizon.disabled = paused;
  });
  const smooth = el("input", {
    type: "checkbox",
    onchange: () => redraw(hindsight.smooth(smooth.checked)),
  });
  const lookAhead = () => {
    horizon.parentNode.hidden = !ahead.checked;
    horizon.value ||= usualHorizon(follower.history.points);
    redraw(hindsight.lookAhead(ahead.checked ? Math.max(horizon.valueAsNumber, 0) : 0));
  };
  const ahead = el("input", { type: "checkbox", onchange: lookAhead });
  const horizon = el("input.short", { type: "number", min: 0, step: "any", onchange: lookAhead });
  span.onchange = () => {
    localStorage.setItem(SPAN_KEY, span.value);
    follower.show(Number(span.value));
    redraw();
  };
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw, { signal });

  const onChanged = (state) => redraw((follower.info = state), follower.version++);
  const page = { session, signal, onChanged };
  const plane = planeOf(info.states);
  const [track, ...closeUp] = panels.trackPanels(info, signal, redraw);
  const fields = fieldPanels(fieldsOf(info.states), signal, redraw);
  const rotations = panels.rotationPanels(info, angles, signal, redraw);
  const statesPanel = panels.statesPanel(states, angles, plotted, signal, redraw);
  // What says most about the model comes first. Two states that are no position say little.
  let first = [plane.unit === "degrees" ? trackMapPanel(page, plane) : track, statesPanel];
  if (!plane.unit && fields.length) first = [...fields.splice(0), statesPanel];
  else if (!plane.unit && rotations.length) first = [rotations.shift(), statesPanel];
  const cards = [
    panels.startPanel(info, model),
    panels.cautionPanel(),
    panels.summaryPanel(info),
    ...first,
    ...rotations,
    ...fields,
    panels.adaptedPanel(signal),
    ...panels.outputsPanels(model, isAngle, signal),
    ...sensorPanels(isAngle, signal, redraw),
    ...(key === undefined ? [refusedPanel()] : []), // A fleet's are on its own page.
    ...closeUp,
    panels.healthPanel(signal),
    panels.orderingPanel(info, signal),
    panels.tuningPanel(signal),
    panels.tablePanel(states, angles, plotted, redraw),
    parametersPanel(session, info, model, onChanged),
    ...alertPanels(page, plane),
    settingsPanel(info),
  ];

  // Drawing rests twice as long as it works, so the page responds however fast rows arrive.
  async function keepDrawing() {
    for (let rest; !signal.aborted; await sleep(rest, resting.signal)) {
      [rest, resting] = [SHORTEST_REST, new AbortController()];
      if (document.hidden || drawn === (paused ? shown : follower).version) continue;
      if (!paused && follower.history.latest) await follower.sampleCloud();
      const start = performance.now();
      if (!paused) shown = freeze();
      drawn = shown.version;
      for (const { update } of cards) {
        if (signal.aborted) return;
        await update(shown);
        await sleep(0); // Clicks get a turn between charts.
      }
      rest = Math.min(Math.max(rest, 2 * (performance.now() - start)), LONGEST_REST);
    }
  }
  requestAnimationFrame(keepDrawing); // Charts take their size from the page.

  const smoothing = el(
    "label.toggle",
    { title: "Each row given all the rows so far" },
    smooth,
    "Smoothed",
  );
  const forecasting = [
    el("label.toggle", { title: "With the inputs held" }, ahead, "Forecast"),
    el("label.toggle", { hidden: true }, horizon, "s ahead"),
  ];
  const doing = actions(session, info, signal, key, () => smooth.checked);
  const tools = [span, smoothing, forecasting, pause, el("span.divider"), doing];
  const grid = el(
    "div.session",
    {},
    cards.map(({ element }) => element),
  );
  return [pageHeader(info, tools, key), feedBar(info.id, signal, key), grid];
}

/** Returns about a tenth of the time on show. */
function usualHorizon(points) {
  return Number(((points.at(-1)?.t - points[0]?.t) / 10 || 1).toPrecision(1));
}
