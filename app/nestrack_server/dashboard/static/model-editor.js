// Editing a model, as a form of equations or as text, with each mistake shown where it is.

import { client } from "./connection.js";
import { alertBox, button, el, fill } from "./dom.js";
import { ModelForm, fitsForm, parseOr } from "./model-form.js";

/** Returns an error's message, and its equation with the faulty word marked. */
function explanation({ message, text, position }) {
  if (typeof text !== "string" || !Number.isInteger(position)) return [message];
  const characters = [...text]; // The server counts code points.
  const rest = characters.slice(position).join("");
  const [word] = rest.match(/^[\p{L}\p{N}_]+|^./su) ?? [" "];
  const before = characters.slice(0, position).join("");
  return [message, el("pre", {}, before, el("mark", {}, word), rest.slice(word.length))];
}

/** Returns indented JSON, with each list of numbers on one line. */
const asText = (model) =>
  JSON.stringify(model, null, 2).replace(/\[\n[-\d\s.,e+]*\]/g, (list) =>
    list.replace(/\s+/g, "").replaceAll(",", ", "),
  );

export class ModelEditor {
  #form = new ModelForm();
  #text = el("textarea", {
    rows: 26,
    wrap: "off",
    spellcheck: false,
    ariaLabel: "Model as YAML or JSON",
  });
  #numbers = el("pre.line-numbers", { ariaHidden: "true" });
  #lined = el("div.lined", {}, this.#numbers, this.#text);
  #problem = alertBox();
  #onchange;
  #source = null; // How the form read when it was last filled from the text.
  #formTab = button("Equations", () => this.#switch(false), "tab");
  #textTab = button("YAML or JSON", () => this.#switch(true), "tab");
  tabs = el("div.tabs", {}, this.#formTab, this.#textTab);
  element = el("div.editor", {}, this.#problem, this.#form.element, this.#lined);

  /** `onchange(edited)` is called after an edit, and after a change of tab. */
  constructor(onchange) {
    this.#onchange = onchange;
    this.element.oninput = () => onchange(true);
    this.#text.oninput = () => this.#number();
    this.#text.onscroll = () => (this.#numbers.scrollTop = this.#text.scrollTop);
    this.#reveal(false);
  }

  /** Shows a model given as text: in the form if it is JSON and that is in view and can hold it. */
  load(text) {
    const model = parseOr(text);
    this.#text.value = model === undefined ? text : asText(model);
    if (fitsForm(model)) this.#fillForm(model);
    else this.#reveal(true);
    this.#number();
  }

  /** Returns what `load` would show again; nothing while the form has a mistake of its own. */
  text() {
    try {
      return this.#text.hidden ? JSON.stringify(this.#form.read()) : this.#text.value;
    } catch {
      return undefined;
    }
  }

  /** Numbers the lines of the text, and marks the `faulty` one. */
  #number(faulty) {
    const numbers = this.#text.value.split("\n").map((_, place) => `${place + 1}\n`);
    const [before, after] = [numbers.slice(0, (faulty ?? 1) - 1), numbers.slice(faulty ?? 0)];
    fill(
      this.#numbers,
      before.join(""),
      faulty && el("mark", {}, `${faulty}\n`),
      after.join(""),
      "\n",
    );
    this.#text.onscroll();
  }

  /** Returns the line of the text that an error is about, if that can be told. */
  #lineOf({ line, equation }) {
    if (line || !equation) return line;
    const lines = this.#text.value.split("\n");
    const [section, name] = equation.split(".");
    const opens = (key) => (text) =>
      text
        .replace(/["' ]/g, "")
        .split(/[{,](?![^[]*\])/)
        .some((part) => part.startsWith(`${key}:`));
    const first = lines.findIndex(opens(section));
    const offset = first < 0 || !name ? 0 : lines.slice(first).findIndex(opens(name));
    return first < 0 ? undefined : first + Math.max(offset, 0) + 1;
  }

  /** Returns the model, or throws an error for `mark`. */
  async read() {
    if (this.#text.hidden) return this.#form.read();
    // The server reads YAML, so that it means the same here as on the command line.
    return parseOr(this.#text.value) ?? client.parseModel(this.#text.value);
  }

  /** Shows an error at its equation, or clears the last one. Returns the place it is shown in. */
  mark(error) {
    for (const { value, problem } of this.#form.rows) {
      value.ariaInvalid = null;
      fill(problem);
    }
    fill(this.#problem);
    const line = error && !this.#text.hidden ? this.#lineOf(error) : undefined;
    this.#number(line);
    if (!error) return null;
    const row = this.#text.hidden ? this.#form.rowOf(error) : null;
    if (row) row.value.ariaInvalid = "true";
    const place = row?.problem ?? this.#problem;
    fill(place, line && !error.line ? `line ${line}: ` : null, explanation(error));
    return place;
  }

  #fillForm(model) {
    this.#form.show(model, () => this.#onchange(true));
    try {
      this.#source = JSON.stringify(this.#form.read());
    } catch {
      this.#source = null; // The check marks the mistake.
    }
  }

  async #switch(toText) {
    if (toText !== this.#text.hidden) return;
    try {
      const model = await this.read();
      if (toText) {
        // A look at the form must not cost a YAML text its comments.
        if (JSON.stringify(model) !== this.#source) this.#text.value = asText(model);
      } else if (fitsForm(model)) this.#fillForm(model);
      else return this.#onchange(); // The check says what is wrong.
      this.#reveal(toText);
      this.#onchange();
    } catch (error) {
      this.mark(error);
    }
  }

  #reveal(text) {
    [this.#form.element.hidden, this.#text.hidden, this.#lined.hidden] = [text, !text, !text];
    if (text) this.#number();
    [this.#formTab.ariaPressed, this.#textTab.ariaPressed] = [String(!text), String(text)];
  }
}
