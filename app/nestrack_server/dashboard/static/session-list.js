// The sidebar: the sessions that this key can see, and whether the server answers.

import { client, sessionLink } from "./connection.js";
import { button, el, setText, sleep } from "./dom.js";
import * as format from "./format.js";

const PAGE = 50;
const SEARCH_DELAY = 200; // Milliseconds after the last keystroke.
const SEARCH_PAGE = 1000;

/** Fires "filled" whenever it finds a session. */
export class SessionList extends EventTarget {
  #nav = document.getElementById("sessions");
  #status = document.getElementById("connection");
  #links = new Map();
  #selected;
  #most = PAGE;
  #more = button("Show more", () => this.#showMore(), "link");
  #none = el("p", {}, "No session matches");
  #search = document.getElementById("search");
  #rest = 0; // Milliseconds: a search may have to read every page, and so is repeated less often.

  constructor() {
    super();
    let timer;
    this.#search.oninput = () => {
      this.#most = PAGE;
      clearTimeout(timer);
      timer = setTimeout(() => this.refresh().catch(() => {}), SEARCH_DELAY);
    };
  }

  select(id) {
    if (id === this.#selected) return;
    this.#selected = id;
    this.#mark();
    this.refresh().catch(() => {});
  }

  get hasSelected() {
    return this.#links.has(this.#selected);
  }

  async keepFresh() {
    for (;;) {
      await sleep(Math.max(2000, this.#rest));
      // A refused key stays refused, and each try would be logged.
      if (document.hidden || this.#status.className === "locked") continue;
      await this.refresh().catch(() => {});
    }
  }

  async refresh() {
    const sessions = [];
    const [query, start] = [this.#search.value, performance.now()];
    const words = query.toLowerCase().match(/\S+/g) ?? [];
    try {
      for await (const session of client.sessions(words.length ? { pageSize: SEARCH_PAGE } : {})) {
        if (query !== this.#search.value) return;
        const text = `${session.id} ${session.model ?? ""}`.toLowerCase();
        if (!words.every((word) => text.includes(word))) continue;
        if (sessions.push(session) > this.#most) break;
      }
    } catch (error) {
      if (error.status === 401) {
        this.#report("locked", "Key needed");
        this.#show([], false);
      } else {
        this.#report("offline", "Reconnecting");
        for (const link of this.#links.values()) link.classList.remove("live");
      }
      throw error;
    }
    this.#rest = words.length && 20 * (performance.now() - start);
    this.#report("online", client.readOnly ? "Read-only" : "Connected");
    document.body.classList.toggle("read-only", client.readOnly);
    this.#show(sessions.slice(0, this.#most), sessions.length > this.#most);
    if (sessions.length) this.dispatchEvent(new Event("filled"));
  }

  #showMore() {
    this.#most += PAGE;
    this.refresh().catch(() => {});
  }

  #report(state, text) {
    this.#status.className = state;
    setText(this.#status, text);
  }

  // Links are kept from one refresh to the next, so that focus and clicks aren't lost.
  #show(sessions, more) {
    const links = new Map();
    for (const session of sessions) {
      const { id, index } = session;
      const link =
        this.#links.get(id) ??
        el("a", { href: sessionLink(id), title: id }, el("strong", {}, id), el("small"));
      link.classList.toggle("live", index > link.dataset.index);
      link.dataset.index = index;
      const kind = session.fleet
        ? "fleet"
        : session.targets
          ? "targets"
          : format.modelName(session);
      setText(link.lastChild, `${kind} · ${format.rows(index)}`);
      links.set(id, link);
    }
    this.#links = links;
    const wanted = [...links.values(), ...(more ? [this.#more] : [])];
    if (!wanted.length && this.#search.value.trim()) wanted.push(this.#none);
    const shown = this.#nav.children;
    if (wanted.length !== shown.length || wanted.some((link, place) => link !== shown[place])) {
      this.#nav.replaceChildren(...wanted);
    }
    this.#mark();
  }

  #mark() {
    for (const [id, link] of this.#links) link.ariaCurrent = id === this.#selected ? "page" : null;
  }
}
