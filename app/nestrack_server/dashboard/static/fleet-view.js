// A fleet's page: all its members on one plot, and in a list. Either leads to a member's own page.

import { sessionLink } from "./connection.js";
import { button, card, el, select, setText, table } from "./dom.js";
import { FleetPlot, valueOf } from "./fleet-plot.js";
import * as format from "./format.js";
import { Poll, pollRefused } from "./hindsight.js";
import { settingsPanel, startPanel, swatch, tiles } from "./panels.js";
import { parametersPanel } from "./parameters.js";
import { refusedPanel } from "./sensor-panels.js";
import { actions, feedBar, pageHeader } from "./session-actions.js";
import { planeOf } from "./space-figures.js";

const MOST_MEMBERS = 20_000;
const PAGE = 2500; // Members a request; reading a longer reply would stall the page.
const LISTED = 100;
const STATUSES = ["ok", "recovered", "outlier", "lost"];

/** Returns the session's state and its members; `old` itself if nothing has changed. */
async function readFleet(session, old, signal) {
  const [info, time] = [await session.info(), performance.now()];
  const same = old && JSON.stringify(info) === JSON.stringify(old.info);
  // Resetting one member changes nothing in the session's state, so look again now and then.
  if (same && time - old.time < 10_000) return old.rate ? { ...old, rate: 0 } : old;
  const members = [];
  let after;
  do {
    const page = await session.members({ after, limit: PAGE });
    for (const { key, latest } of page.items) {
      const kept = latest && {
        t: latest.t,
        mean: latest.mean,
        std: latest.std,
        status: latest.status,
      };
      members.push({ key, latest: kept });
    }
    after = page.next;
  } while (after != null && members.length < MOST_MEMBERS && !signal.aborted);
  const rate = old ? (1000 * (info.index - old.info.index)) / (time - old.time) : 0;
  return { info, members, time, rate: Math.max(rate, 0) };
}

export function fleetView(session, info, model, signal, reload) {
  let shown = { info, members: [], rate: 0 };
  let connected = true;
  let paused = false;
  const read = async (old) => {
    try {
      const fleet = await readFleet(session, old, signal);
      if (fleet.info.created !== info.created && !signal.aborted) reload();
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
  const pause = button("Pause", () => {
    paused = !paused;
    pause.textContent = paused ? "Resume" : "Pause";
    redraw();
  });
  const cards = [
    startPanel(info, model),
    fleetSummary(),
    ...membersPanels(info, signal, redraw),
    refusedPanel(),
    parametersPanel(session, info, model, (state) => {
      if (fleet.value) fleet.value = { ...fleet.value, info: state };
      shown = { ...shown, info: state };
      redraw();
    }),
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
      if (!paused) shown = fleet.value ?? shown;
      const live = { ...shown, index: shown.info.index, connected, refused };
      for (const { update } of cards) if (!signal.aborted) await update(live);
    };
    drawing = drawing.then(draw).catch(reportError);
  }
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw, { signal });

  const header = pageHeader(info, [pause, el("span.divider"), actions(session, signal)]);
  const elements = cards.map(({ element }) => element);
  return [header, feedBar(info.id, signal), el("div.session", {}, elements)];
}

function fleetSummary() {
  const labels = ["Most members", "Members", "Lost", "Outliers", "Rows", "Rows a second", "Time"];
  return tiles(labels, ({ info, members, rate, connected }) => {
    const having = (status) => members.filter(({ latest }) => latest?.status === status).length;
    const commonest = STATUSES.reduce((a, b) => (having(b) > having(a) ? b : a));
    const counts = [info.members, having("lost"), having("outlier"), info.index, Math.round(rate)];
    return [
      connected ? (members.length ? commonest : "waiting") : "offline",
      ...counts.map(format.count),
      info.latest ? format.time(info.latest.t) : "–",
    ];
  });
}

/** Returns the plot and the list. The list's search also picks members out on the plot. */
function membersPanels({ id, states }, signal, redraw) {
  const plot = new FleetPlot(signal, (key) => (location.hash = sessionLink(id, key)));
  const guess = states.length > 1 ? planeOf(states) : { x: "t", y: states[0] };
  const choices = [...states, "t"].map((name) => [name, name]);
  const choose = (value, ariaLabel) => select(choices, { value, ariaLabel, onchange: redraw });
  const [across, up] = [choose(guess.x, "Horizontal axis"), choose(guess.y, "Vertical axis")];
  const plane = () => {
    const [x, y] = [across.value, up.value];
    return x === guess.x && y === guess.y ? guess : { x, y };
  };
  const legend = STATUSES.map((name) => swatch(name === "ok" ? "series-1" : name, name));
  const fit = button("Show all", () => redraw(plot.fit()), "link");
  const map = card("Fleet", [legend, across, up, fit], plot.element);
  map.classList.add("fleet");

  const list = new MemberList(id, plot, redraw);
  const update = ({ info, members }) => {
    const chosen = list.choose(members);
    list.show(chosen, members.length, info.members, plane());
    return plot.draw(members, new Set(chosen), plane());
  };
  return [
    { element: map, update },
    { element: list.element, update() {} },
  ];
}

class MemberList {
  #id;
  #body;
  #headings;
  #members = [];
  #most = LISTED;
  #search = el("input", { type: "search", placeholder: "Search", ariaLabel: "Search members" });
  #status = select([["", "Any status"], ...STATUSES.map((name) => [name, name])], {
    ariaLabel: "Status of members",
  });
  #total = el("small", { role: "status" });
  #more;
  #direct = el("a.link", { hidden: true }, "Open the member with exactly this key");

  constructor(id, plot, redraw) {
    const [scroll, body] = table(["Key", "Status", "Time", "", ""]);
    [this.#id, this.#body, this.#headings] = [id, body, scroll.querySelectorAll("thead th")];
    this.#search.oninput = this.#status.onchange = () => redraw((this.#most = LISTED));
    this.#search.onkeydown = ({ key }) => {
      const [first] = key === "Enter" ? this.choose(this.#members) : [];
      if (first) location.hash = sessionLink(id, first.key);
    };
    this.#more = button("Show more", () => redraw((this.#most += 4 * LISTED)), "link");
    body.onpointerover = ({ target }) => plot.mark(target.closest("tr")?.dataset.key);
    body.onpointerleave = () => plot.mark();
    body.onclick = ({ target }) =>
      target.closest("a") || target.closest("tr")?.querySelector("a").click();
    const filters = el("div.tools", {}, this.#search, this.#status);
    const footer = el("div.tools", {}, this.#more, this.#direct);
    this.element = card("Members", this.#total, filters, scroll, footer);
    this.element.classList.add("members");
  }

  /** Returns the members that match the search; one whose key is the whole of it comes first. */
  choose(members) {
    this.#members = members;
    const [query, status] = [this.#search.value, this.#status.value];
    const words = query.toLowerCase().match(/\S+/g) ?? [];
    const chosen = members.filter(
      ({ key, latest }) =>
        (!status || latest?.status === status) &&
        words.every((word) => key.toLowerCase().includes(word)),
    );
    return query ? chosen.sort((a, b) => (b.key === query) - (a.key === query)) : chosen;
  }

  // Rows are kept from one drawing to the next, so that focus and clicks aren't lost.
  show(chosen, fetched, all, { x, y }) {
    const [body, listed] = [this.#body, chosen.slice(0, this.#most)];
    const states = [x, y].map((name) => (name === "t" ? "" : name));
    states.forEach((name, place) => setText(this.#headings[3 + place], name));
    while (body.rows.length > listed.length) body.deleteRow(-1);
    listed.forEach((member, place) => {
      const { key, latest } = member;
      const row = body.rows[place] ?? body.appendChild(emptyRow());
      if (row.dataset.key !== key) {
        const link = { href: sessionLink(this.#id, key), textContent: key, title: key };
        Object.assign(row.querySelector("a"), link);
        row.dataset.key = key;
      }
      const status = latest?.status ?? "waiting";
      const texts = [status, latest ? format.time(latest.t) : "–"];
      texts.push(...states.map((x) => x && format.number(valueOf(member, x), latest?.std[x])));
      texts.forEach((text, column) => setText(row.cells[column + 1], text));
      row.cells[1].className = `status ${status}`;
    });
    const partial = fetched >= MOST_MEMBERS && all > fetched;
    const whole = partial ? `the first ${format.count(fetched)}` : format.count(fetched);
    const part = chosen.length < fetched ? `${format.count(chosen.length)} of ` : "";
    setText(this.#total, `${part}${whole}${partial ? ` of ${format.count(all)}` : ""}`);
    this.#more.hidden = listed.length === chosen.length;
    this.#direct.hidden = !(partial && this.#search.value);
    this.#direct.href = sessionLink(this.#id, this.#search.value.toWellFormed());
  }
}

function emptyRow() {
  const cells = Array.from({ length: 4 }, () => el("td"));
  return el("tr", {}, el("th", { scope: "row" }, el("a.link")), cells);
}
