// The pages that start a session, from a built-in model or one edited here, and that change its model.

import { client, modelOf, sessionLink } from "./connection.js";
import { alertBox, button, card, chooseFile, el, fill, select } from "./dom.js";
import { drafts, dropDraft, keepDraft, newDraft } from "./drafts.js";
import { names } from "./format.js";
import { ModelEditor } from "./model-editor.js";
import { withParameters } from "./names.js";
import { SettingsForm } from "./settings-form.js";

const FIRST_MODEL = "constant-velocity";
const CHECK_DELAY = 350; // Milliseconds after the last keystroke.
const TEMPLATE = {
  initial: { x: "normal(0, 1)" },
  transition: { x: "x + normal(0, step_sd * sqrt(dt))" },
  observe: { y: "normal(x, sensor_sd)" },
  params: { step_sd: 0.3, sensor_sd: 1 },
};

/** The card in which a model is picked, edited and checked. What is edited is kept as a draft. */
class ModelCard {
  #picker = select([], { ariaLabel: "Start from" });
  #description = el("small");
  #verdict = el("span.verdict", { role: "status" });
  #editor = new ModelEditor((edited) => this.#changed(edited));
  #builtIn;
  #original;
  #onValid;
  #start; // What the editor was filled from: `{ origin, fingerprint, settings }`.
  #draft = null;
  #timer;
  #checks = 0;

  /** `original` is the state of the session to start from. `onValid` gets each report and model. */
  constructor(builtIn, original, signal, onValid) {
    [this.#builtIn, this.#original, this.#onValid] = [builtIn, original, onValid];
    this.#picker.onchange = () => this.#pick().catch((error) => this.#editor.mark(error));
    signal.addEventListener("abort", () => clearTimeout(this.#timer));
    const open = () => chooseFile((file) => this.#open(file), ".yaml,.yml,.json");
    const source = el("div.tools", {}, this.#picker, button("Open a file", open));
    const body = [source, this.#description, this.#editor.element];
    this.element = card("Model", [this.#verdict, this.#editor.tabs], body);
  }

  load() {
    this.#offer(this.#original ? "the session" : (drafts.at(-1)?.id ?? FIRST_MODEL));
    return this.#pick();
  }

  /** Returns `{ model, params }` for a session's settings, or null after showing the mistake. */
  async read() {
    const { model, place } = await this.#check();
    place?.scrollIntoView({ block: "center" });
    if (!model) return null;
    return fingerprint(model) === this.#start.fingerprint ? this.#start.settings : { model };
  }

  /** Says that a session now holds the model, so that its draft needn't be kept. */
  used() {
    dropDraft(this.#draft);
  }

  #offer(value) {
    const choices = [
      ...(this.#original ? [["the session", `The model of ${this.#original.id}`]] : []),
      ...drafts.map(({ id, name }) => [id, name]),
      ["", "A model of your own"],
      ...this.#builtIn.map((name) => [name, name]),
    ];
    fill(this.#picker, [...select(choices).options]);
    this.#picker.value = value;
  }

  async #pick() {
    const { value } = this.#picker;
    const draft = drafts.find(({ id }) => id === value);
    const isOwn = value === "the session";
    const { model = value || TEMPLATE, params = {} } = isOwn ? this.#original : {};
    // The parameters in force are shown in the model, where they can be edited.
    const spec = draft ? {} : withParameters(await modelOf({ model }), params);
    if (value !== this.#picker.value) return;
    this.#draft = draft ?? null;
    this.#description.textContent = draft
      ? "Kept in this tab until you use it."
      : (spec.description ?? "");
    this.#editor.load(draft?.text ?? JSON.stringify(spec));
    this.#start = { origin: isOwn ? this.#original.id : value };
    if (!draft && typeof model === "string") {
      this.#start.settings = { model, params };
      this.#start.fingerprint = fingerprint(await this.#editor.read());
    }
    await this.#check();
  }

  async #open(file) {
    const text = await file.text();
    [this.#draft, this.#start, this.#description.textContent] = [null, { origin: file.name }, ""];
    this.#editor.load(text);
    this.#changed(true);
  }

  #judge(text, tone = "") {
    this.#verdict.textContent = text;
    this.#verdict.className = `verdict ${tone}`;
  }

  #changed(edited) {
    const text = edited ? this.#editor.text() : undefined;
    if (text !== undefined) {
      const isNew = !this.#draft;
      keepDraft((this.#draft ??= newDraft(this.#start.origin)), text);
      if (isNew) this.#offer(this.#draft.id);
    }
    this.#checks++;
    this.#judge("Checking");
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#check(), CHECK_DELAY);
  }

  /** Returns the model if it is valid, or else the place where its error is shown. */
  async #check() {
    clearTimeout(this.#timer);
    const mine = ++this.#checks; // Answers can arrive out of order.
    this.#judge("Checking");
    try {
      const model = await this.#editor.read();
      const report = await client.checkModel(model);
      if (mine === this.#checks) {
        this.#editor.mark(null);
        this.#onValid(report, model);
        this.#judge("Valid", "ok");
      }
      return { model };
    } catch (error) {
      if (mine !== this.#checks) return {};
      this.#judge(error.code === "unavailable" ? "Not checked" : "Has a mistake", "lost");
      return { place: this.#editor.mark(error) };
    }
  }
}

/** Returns a page of the model's card and a form. `use(chosen)` returns the session's id. */
async function modelPage(original, signal, { title, side, action, onValid, use }) {
  const builtIn = (await client.models()).map((model) => model.name);
  if (client.readOnly) throw new Error("This key may only look: it cannot change sessions.");
  const model = new ModelCard(builtIn, original, signal, onValid);
  await model.load();
  const problem = alertBox();
  const submit = el("button.button.primary", {}, action);
  async function onsubmit(event) {
    event.preventDefault();
    [problem.textContent, submit.disabled] = ["", true];
    try {
      const chosen = await model.read();
      if (!chosen) return;
      const id = await use(chosen);
      model.used();
      if (!signal.aborted) location.hash = sessionLink(id);
    } catch (error) {
      problem.textContent = error.message;
    } finally {
      submit.disabled = false;
    }
  }
  // The model is outside the form, so that Enter in an equation starts nothing.
  const form = el("form", { onsubmit }, card(side.title, [], side.body, problem, submit));
  return [el("header.page", {}, el("h1", {}, title)), el("div.create", {}, model.element, form)];
}

/** With `id`, it starts from that session's model and settings. */
export async function createView(id, signal) {
  const original = id && (await client.session(id).info({ tables: true }));
  const settings = new SettingsForm(original);
  return modelPage(original, signal, {
    title: "New session",
    side: { title: "Settings", body: settings.elements },
    action: "Start session",
    onValid: (report, model) => settings.offer(report, model),
    async use({ model, params }) {
      const given = settings.read();
      const all = { ...given, model, params: { ...params, ...given.params } };
      return (await client.createSession(all)).id;
    },
  });
}

export async function changeModelView(id, signal) {
  const session = client.session(id);
  const original = await session.info({ tables: true });
  const effect = el("dl.terms");
  let values;
  function onValid({ states, params }) {
    const [old, next] = [new Set(original.states), new Set(states)];
    const groups = {
      "Carried over": states.filter((state) => old.has(state)),
      "From the prior": states.filter((state) => !old.has(state)),
      Dropped: original.states.filter((state) => !next.has(state)),
    };
    const term = ([name, list]) => [el("dt", {}, name), el("dd", {}, names(list, 12) || "none")];
    fill(effect, Object.entries(groups).map(term));
    values = params;
  }
  const text = "States carry over by name, with their uncertainty. The history is kept.";
  return modelPage(original, signal, {
    title: `Change the model of ${id}`,
    side: { title: "States", body: [el("p", {}, text), effect] },
    action: "Change the model",
    onValid,
    async use({ model }) {
      // The session's own values would otherwise override those that the editor shows.
      const own = Object.keys(original.params).filter((name) => Object.hasOwn(values, name));
      const params = Object.fromEntries(own.map((name) => [name, values[name]]));
      await session.configure({ model, params });
      return id;
    },
  });
}

/** Returns text that is equal for equal models, whatever the order of their sections. */
function fingerprint(model) {
  return JSON.stringify(Object.entries(model).sort(([a], [b]) => a.localeCompare(b)));
}
