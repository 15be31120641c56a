// The page of one target, a session's or a fleet's member: its actions, and the loop that redraws its panels.

import { client, modelOf } from "./connection.js";
import { button, el, select, sleep } from "./dom.js";
import { fleetView } from "./fleet-view.js";
import { Follower } from "./follower.js";
import * as format from "./format.js";
import { Hindsight } from "./hindsight.js";
import { angleTest } from "./names.js";
import * as panels from "./panels.js";
import { parametersPanel } from "./parameters.js";
import { refusedPanel, sensorPanels } from "./sensor-panels.js";
import { actions, feedBar, pageHeader } from "./session-actions.js";
import { targetsView } from "./targets-view.js";

const SPANS = [100, 300, 1000, 10_000, 100_000];
const SPAN_KEY = "nestrack-span";
const FIRST_PLOTTED = 4;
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
  const angles = new Set(info.states.filter(isAngle));
  const plotted = new Set(info.states.slice(0, FIRST_PLOTTED));
  const span = select(
    SPANS.map((rows) => [rows, `Last ${format.rows(rows)}`]),
    { ariaLabel: "Rows on show", value: localStorage.getItem(SPAN_KEY) ?? 300 },
  );
  const follower = new Follower(session, info, key, Number(span.value), signal, reload);
  const hindsight = new Hindsight(session, follower, signal, () => follower.version++);
  const freeze = () => ({ ...follower.freeze(), ...hindsight.freeze() });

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
    span.disabled = smooth.disabled = paused;
  });
  const smooth = el("input", {
    type: "checkbox",
    onchange: () => redraw(hindsight.smooth(smooth.checked)),
  });
  span.onchange = () => {
    localStorage.setItem(SPAN_KEY, span.value);
    follower.show(Number(span.value));
    redraw();
  };
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw, { signal });

  const [track, ...closeUp] = panels.trackPanels(info, signal, redraw);
  const cards = [
    panels.startPanel(info, model),
    panels.cautionPanel(),
    panels.summaryPanel(info),
    track,
    panels.statesPanel(info, angles, plotted, signal, redraw),
    ...panels.outputsPanels(model, isAngle, signal),
    ...sensorPanels(isAngle, signal, redraw),
    ...(key === undefined ? [refusedPanel()] : []), // A fleet's are on its own page.
    ...closeUp,
    panels.healthPanel(signal),
    panels.orderingPanel(info, signal),
    panels.tuningPanel(signal),
    panels.tablePanel(info, angles, plotted, redraw),
    parametersPanel(session, info, model, (state) => redraw((follower.info = state))),
    panels.settingsPanel(info),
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
  const tools = [span, smoothing, pause, el("span.divider"), actions(session, signal, key)];
  const grid = el(
    "div.session",
    {},
    cards.map(({ element }) => element),
  );
  return [pageHeader(info, tools, key), feedBar(info.id, signal), grid];
}
