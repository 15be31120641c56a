// A fleet's page: all its members in one scene, and in a list. Either leads to a member's own page.

import { alertPanels, followAlerts } from "./alerts.js";
import { sessionLink } from "./connection.js";
import { button, el, select } from "./dom.js";
import { readFleet } from "./fleet.js";
import { isReplaced } from "./follower.js";
import * as format from "./format.js";
import { correlationOf, regionsIn } from "./geometry.js";
import { Poll, pollRefused } from "./hindsight.js";
import { sceneCard, thingOf } from "./map-panel.js";
import { MemberList, STATUSES, conditionOf } from "./member-list.js";
import { absenceOf, startPanel, swatch, tiles } from "./panels.js";
import { parametersPanel } from "./parameters.js";
import { refusedPanel } from "./sensor-panels.js";
import { actions, feedBar, pageHeader } from "./session-actions.js";
import { settingsPanel } from "./settings-panel.js";
import { planeOf } from "./space-figures.js";

const USUAL_SILENCE = 600; // Seconds, where no rule says.

/** Returns the members, each with its `alerts` and whether it is `silent`. */
function marked({ info, members, now }, standing) {
  const hasRule = Object.values(info.alerts ?? {}).some(({ silent }) => silent);
  return members.map((member) => {
    const { silent, alerts } = standing.marksOf(member.key) ?? {};
    return { ...member, alerts, silent: hasRule ? silent : now - member.latest?.t > USUAL_SILENCE };
  });
}

export function fleetView(session, info, model, signal, reload) {
  let shown = { info, members: [], rate: 0, loading: info.members > 0 };
  let connected = true;
  let paused = false;
  const read = async (old) => {
    try {
      const fleet = await readFleet(session, old, signal);
      if (isReplaced(info, fleet.info) && !signal.aborted) reload();
      if (!connected) redraw((connected = true));
      return fleet;
    } catch (error) {
      if (![401, 404].includes(error.status)) redraw((connected = false));
      else if (!signal.aborted) reload();
      throw error;
    }
  };
  const fleet = new Poll(read, signal, redraw);
  const refused = pollRefused(session, signal, redraw);
  const standing = followAlerts(
    session,
    () => (fleet.value ?? shown).info,
    undefined,
    signal,
    redraw,
  );
  let alerts = standing();
  const pause = button("Pause", () => {
    paused = !paused;
    pause.textContent = paused ? "Resume" : "Pause";
    redraw();
  });
  const onChanged = (state) => {
    if (fleet.value) fleet.value = { ...fleet.value, info: state };
    shown = { ...shown, info: state };
    redraw();
  };
  const page = { session, signal, onChanged };
  const { states } = info;
  const guess = states.length > 1 ? planeOf(states) : { x: "t", y: states[0] };
  const cards = [
    startPanel(info, model),
    fleetSummary(),
    ...membersPanels(page, info, guess, redraw),
    ...alertPanels(page, guess),
    refusedPanel(),
    parametersPanel(session, info, model, onChanged),
    settingsPanel(info),
  ];

  let drawing = Promise.resolve();
  let queued = false;
  function redraw() {
    if (queued) return;
    queued = true;
    const draw = async () => {
      await new Promise(requestAnimationFrame);
      queued = false;
      if (!paused) [shown, alerts] = [fleet.value ?? shown, standing()];
      const members = marked(shown, alerts);
      const live = { ...shown, members, index: shown.info.index, connected, refused, alerts };
      for (const { update } of cards) if (!signal.aborted) await update(live);
    };
    drawing = drawing.then(draw).catch(reportError);
  }
  redraw();
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw, { signal });

  const header = pageHeader(info, [pause, el("span.divider"), actions(session, info, signal)]);
  const elements = cards.map(({ element }) => element);
  return [header, feedBar(info.id, signal), el("div.session", {}, elements)];
}

function fleetSummary() {
  const counted = ["Members", "Alerting", "Silent", "Lost", "Outliers"];
  const labels = ["Most members", ...counted, "Rows", "Rows a second", "Time"];
  return tiles(labels, ({ info, members, rate, connected, loading }) => {
    const having = (test) => (loading ? "–" : format.count(members.filter(test).length));
    const groups = [...Map.groupBy(members, conditionOf)];
    const [[commonest] = ["waiting"]] = groups.sort(([, a], [, b]) => b.length - a.length);
    return [
      connected ? (loading ? "loading" : commonest) : "offline",
      format.count(info.members),
      having(({ alerts }) => alerts?.length),
      having(({ silent }) => silent),
      ...["lost", "outlier"].map((status) => having(({ latest }) => latest?.status === status)),
      format.count(info.index),
      format.rate(rate, connected),
      info.latest ? format.time(info.latest.t) : "–",
    ];
  });
}

/** Returns the scene and the list. */
function membersPanels(page, { id, states }, guess, redraw) {
  const choices = [...states, "t"].map((name) => [name, name]);
  const choose = (value, ariaLabel) => select(choices, { value, ariaLabel, onchange: redraw });
  const [across, up] = [choose(guess.x, "Horizontal axis"), choose(guess.y, "Vertical axis")];
  const plane = () => {
    const [x, y] = [across.value, up.value];
    return x === guess.x && y === guess.y ? guess : { x, y };
  };
  const legend = [
    STATUSES.map((name) => swatch(name === "ok" ? "series-1" : name, name)),
    ["alerting", "silent", "region"].map((name) => swatch(name, name)),
    swatch("band", "95% ellipse"),
  ];
  const open = (key) => (location.hash = sessionLink(id, key));
  const options = { title: "Fleet", legend, tools: [across, up], open };
  const { scene, element } = sceneCard(page, plane, options);
  element.classList.add("fleet");

  const list = new MemberList(id, scene, redraw);
  const update = (live) => {
    const [chosen, shown] = [list.choose(live.members), plane()];
    list.show(chosen, live, shown);
    const [picked, { x, y }] = [new Set(chosen), shown];
    const things = live.members
      .filter(({ latest }) => latest)
      .map((member) => {
        const { key, label, latest, silent, alerts } = member;
        const trail = member.trail.map(({ mean, t }) => [mean[x] ?? t, mean[y] ?? t]);
        const thing = thingOf(latest, shown, trail, correlationOf(latest, states, shown));
        const marks = { key, name: label ?? key, trail, silent, alerts };
        return Object.assign(thing, marks, { chosen: picked.has(member) });
      });
    const regions = regionsIn(live.info, shown);
    return scene.draw({ plane: shown, things, regions }, absenceOf(live));
  };
  return [
    { element, update },
    { element: list.element, update() {} },
  ];
}
