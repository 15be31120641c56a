// A session's alerts: which are on, the newest events, and the cards that show them.

import { askForAlert, askForRegion } from "./alert-forms.js";
import { client, sessionLink } from "./connection.js";
import { alertBox, ask, button, card, el, fill, setText, table } from "./dom.js";
import * as format from "./format.js";
import { Poll } from "./hindsight.js";

const MOST_EVENTS = 200;

/** The alerts that are on, and the newest events, as of the `count`th. */
class Standing {
  #marks = new Map();

  constructor(count = 0, on = [], events = [], rules = {}) {
    [this.count, this.on, this.events] = [count, on, events];
    for (const { key, id, alert } of on) {
      const marks = this.#marks.get(key ?? id) ?? { silent: false, alerts: [] };
      if (rules[alert]?.silent) marks.silent = true;
      else marks.alerts.push(alert);
      this.#marks.set(key ?? id, marks);
    }
  }

  /** Returns `{ silent, alerts }` of a member or a track, or of the one target; or nothing. */
  marksOf(who) {
    return this.#marks.get(who);
  }
}

/** Returns a function that gives the newest `Standing`. `info()` is the session's newest state. */
export function followAlerts(session, info, key, signal, changed) {
  const none = new Standing();
  const read = async (old) => {
    const { events: count = 0, alerts: rules } = info();
    if (count === (old ?? none).count) return old;
    const known = old?.events ?? [];
    const recent = key === undefined ? count - MOST_EVENTS : 0;
    const after = Math.max(known.at(-1)?.event ?? 0, recent);
    const events = [...known];
    for await (const event of session.events({ after, key })) {
      if (events.push(event) > 2 * MOST_EVENTS) events.splice(0, MOST_EVENTS);
      if (event.event >= count || signal.aborted) break;
    }
    const on = (await session.alerts()).filter((event) => key === undefined || event.key === key);
    return new Standing(count, on, events.slice(-MOST_EVENTS), rules);
  };
  const poll = new Poll(read, signal, changed);
  return () => poll.value ?? none;
}

function describe(rule) {
  const lasting = rule.for ? `, for ${format.duration(rule.for)}` : "";
  if (rule.when) return `${rule.when}, at least ${100 * (rule.chance ?? 0.9)}% sure${lasting}`;
  if (rule.silent) return `no reading for ${format.duration(rule.silent)}`;
  if (rule.sensor) return rule.sensor === "*" ? "any sensor is faulty" : `${rule.sensor} is faulty`;
  return `the status is ${rule.status}${lasting}`;
}

/** Returns the cards of the rules and of the events. `plane` is that of new regions. */
export function alertPanels(page, plane) {
  return [rulesPanel(page, plane), eventsPanel(page.session.id)];
}

function rulesPanel(page, plane) {
  const [list, problem] = [el("ul.rules"), alertBox()];
  const start = (asking) => () =>
    asking(page, plane).catch((error) => setText(problem, error.message));
  const tools = !client.readOnly && [
    button("Add an alert", start(askForAlert), "link"),
    plane.unit && button("Open a region", start(askForRegion), "link"),
  ];
  const element = card("Alerts", tools, problem, list);
  element.classList.add("alerts");
  const remove = (setting, name) =>
    ask({
      signal: page.signal,
      title: `Remove ${name}?`,
      body: el("p", {}, "Past events are kept."),
      action: "Remove",
      danger: true,
      submit: async () =>
        page.onChanged(await page.session.configure({ [setting]: { [name]: null } })),
    });
  const item = (setting, name, text, badge) => {
    const cross = button("×", () => remove(setting, name), "link.changes");
    cross.ariaLabel = `Remove ${name}`;
    return el("li", {}, el("div", {}, el("strong", {}, name), el("small", {}, text)), badge, cross);
  };
  let shown;
  let badges = new Map();
  function update({ info, alerts: { on }, key }) {
    const [rules, regions] = [info.alerts ?? {}, Object.keys(info.regions ?? {})];
    const isEmpty = !Object.keys(rules).length && !regions.length;
    element.hidden = isEmpty && client.readOnly;
    // The list is kept from one drawing to the next, so that clicks aren't lost.
    if (shown !== (shown = JSON.stringify([rules, regions]))) {
      badges = new Map(Object.keys(rules).map((name) => [name, el("span.badge")]));
      fill(
        list,
        Object.entries(rules).map(([name, x]) =>
          item("alerts", name, describe(x), badges.get(name)),
        ),
        regions.map((name) => item("regions", name, "a region")),
        isEmpty &&
          el(
            "li",
            {},
            el("small", {}, "None yet. An alert makes an event when it turns on or off."),
          ),
      );
    }
    const counts = Map.groupBy(on, ({ alert }) => alert);
    const many = key === undefined && (info.fleet || info.targets);
    for (const [name, badge] of badges) {
      const count = counts.get(name)?.length ?? 0;
      setText(badge, count ? `${many ? format.count(count) : ""} on`.trim() : "off");
      badge.classList.toggle("on", count > 0);
    }
  }
  return { element, update };
}

function eventsPanel(session) {
  const [scroll, body] = table(["Time", "Alert", "Of", "Why"]);
  const total = el("small");
  const element = card("Events", total, scroll);
  element.classList.add("events");
  element.hidden = true;
  const line = ({ t, alert, state, key, label, id, chance, sensor, fault, ended }) => {
    const member =
      key && el("a.link", { href: sessionLink(session, key), title: key }, label ?? key);
    const why = [
      sensor,
      fault,
      chance != null && `chance ${format.percent(chance)}`,
      ended && "gone",
    ];
    const cells = [
      format.time(t),
      [el("span", { className: `badge ${state}` }, state), " ", alert],
      member ?? (id === undefined ? "" : `track ${id}`),
      why.filter(Boolean).join(" "),
    ];
    return el("tr", {}, ...cells.map((cell) => el("td", {}, cell)));
  };
  let shown;
  function update({ info, key, alerts: { count, events } }) {
    element.hidden = !info.events && !Object.keys(info.alerts ?? {}).length;
    const part = key === undefined && events.length < count ? ` of ${format.count(count)}` : "";
    const none = info.events && !count ? "Loading" : "None yet";
    setText(total, events.length ? `The newest ${events.length}${part}` : none);
    if (shown !== (shown = events)) fill(body, events.map(line).reverse());
  }
  return { element, update };
}
