// The list of a fleet's members, whose search and filter also pick members out in the scene.

import { sessionLink } from "./connection.js";
import { button, card, el, select, setText, table } from "./dom.js";
import * as format from "./format.js";

const LISTED = 100;
export const STATUSES = ["ok", "recovered", "outlier", "lost"];

/** Returns the one word that says most about a member. */
export const conditionOf = ({ latest, silent, alerts }) =>
  silent ? "silent" : alerts?.length ? "alerting" : (latest?.status ?? "waiting");

function passes(member, filter) {
  if (filter === "not ok") return conditionOf(member) !== "ok";
  if (filter === "alerting") return member.alerts?.length > 0;
  if (filter === "silent" || filter === "ok") return conditionOf(member) === filter;
  return !filter || member.latest?.status === filter;
}

export class MemberList {
  #id;
  #body;
  #headings;
  #members = [];
  #most = LISTED;
  #search = el("input", { type: "search", placeholder: "Search", ariaLabel: "Search members" });
  #status = select(
    ["", "not ok", "alerting", "silent", ...STATUSES].map((name) => [name, name || "Any status"]),
    { ariaLabel: "Status of members" },
  );
  #total = el("small", { role: "status" });
  #more;
  #direct = el("a.link", { hidden: true }, "Open the member with exactly this key");

  constructor(id, scene, redraw) {
    const [scroll, body] = table(["Member", "Status", "Age", "", ""]);
    [this.#id, this.#body, this.#headings] = [id, body, scroll.querySelectorAll("thead th")];
    // They are kept with the browser's entry for this visit, so Back brings them back.
    [this.#search.value, this.#status.value] = history.state?.members ?? ["", ""];
    this.#search.oninput = this.#status.onchange = () => {
      history.replaceState({ members: [this.#search.value, this.#status.value] }, "");
      redraw((this.#most = LISTED));
    };
    this.#search.onkeydown = ({ key }) => {
      const [first] = key === "Enter" ? this.choose(this.#members) : [];
      if (first) location.hash = sessionLink(id, first.key);
    };
    this.#more = button("Show more", () => redraw((this.#most += 4 * LISTED)), "link");
    this.#more.hidden = true;
    body.onpointerover = ({ target }) => scene.mark(target.closest("tr")?.dataset.key);
    body.onpointerleave = () => scene.mark();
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
    const [query, filter] = [this.#search.value, this.#status.value];
    const words = query.toLowerCase().match(/\S+/g) ?? [];
    const matches = ({ key, label = "" }) =>
      words.every((word) => `${key} ${label}`.toLowerCase().includes(word));
    const chosen = members.filter((member) => passes(member, filter) && matches(member));
    return query ? chosen.sort((a, b) => (b.key === query) - (a.key === query)) : chosen;
  }

  // Rows are kept from one drawing to the next, so that focus and clicks aren't lost.
  show(chosen, { members, info, now, loading, partial }, { x, y }) {
    const [body, listed] = [this.#body, chosen.slice(0, this.#most)];
    const states = [x, y].map((name) => (name === "t" ? "" : name));
    states.forEach((name, place) => setText(this.#headings[3 + place], name));
    while (body.rows.length > listed.length) body.deleteRow(-1);
    listed.forEach((member, place) => {
      const { key, label, latest } = member;
      const row = body.rows[place] ?? body.appendChild(emptyRow());
      const link = row.querySelector("a");
      if (row.dataset.key !== key) {
        Object.assign(link, { href: sessionLink(this.#id, key), title: key });
        row.dataset.key = key;
      }
      setText(link, label ?? key);
      const condition = conditionOf(member);
      const texts = [condition, latest ? format.duration(Math.max(now - latest.t, 0)) : "–"];
      texts.push(...states.map((x) => x && format.number(latest?.mean[x], latest?.std[x])));
      texts.forEach((text, column) => setText(row.cells[column + 1], text));
      Object.assign(row.cells[1], { className: `status ${condition}`, title: member.alerts ?? "" });
      row.cells[2].title = latest ? format.time(latest.t) : "";
    });
    const fetched = members.length;
    const whole = partial ? `the first ${format.count(fetched)}` : format.count(fetched);
    const part = chosen.length < fetched ? `${format.count(chosen.length)} of ` : "";
    const total = `${part}${whole}${partial ? ` of ${format.count(info.members)}` : ""}`;
    setText(this.#total, loading ? "Loading" : total);
    this.#more.hidden = listed.length === chosen.length;
    this.#direct.hidden = !(partial && this.#search.value);
    this.#direct.href = sessionLink(this.#id, this.#search.value.toWellFormed());
  }
}

function emptyRow() {
  const cells = Array.from({ length: 4 }, () => el("td"));
  return el("tr", {}, el("th", { scope: "row" }, el("a.link")), cells);
}
