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
  #text = el("textarea", { rows: 26, spellcheck: false, ariaLabel: "Model as YAML or JSON" });
  #problem = alertBox();
  #onchange;
  #source = null; // How the form read when it was last filled from the text.
  #formTab = button("Equations", () => this.#switch(false), "tab");
  #textTab = button("YAML or JSON", () => this.#switch(true), "tab");
  tabs = el("div.tabs", {}, this.#formTab, this.#textTab);
  element = el("div.editor", {}, this.#problem, this.#form.element, this.#text);

  constructor(onchange) {
    this.#onchange = this.element.oninput = onchange;
    this.#reveal(false);
  }

  /** Shows a model given as text: in the form if it is JSON and that is in view and can hold it. */
  load(text) {
    const model = parseOr(text);
    this.#text.value = model === undefined ? text : asText(model);
    if (fitsForm(model)) this.#fillForm(model);
    else this.#reveal(true);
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
    if (!error) return null;
    const row = this.#text.hidden ? this.#form.rowOf(error) : null;
    if (row) row.value.ariaInvalid = "true";
    const place = row?.problem ?? this.#problem;
    fill(place, explanation(error));
    return place;
  }

  #fillForm(model) {
    this.#form.show(model, this.#onchange);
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
    [this.#form.element.hidden, this.#text.hidden] = [text, !text];
    [this.#formTab.ariaPressed, this.#textTab.ariaPressed] = [String(!text), String(text)];
  }
}
