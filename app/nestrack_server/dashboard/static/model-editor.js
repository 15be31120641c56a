// Editing a model, as a form of equations or as JSON, with each mistake shown where it is.

import { alertBox, button, el, fill } from "./dom.js";

const GROUPS = {
  initial: ["Initial state", "The states, and how each starts"],
  transition: ["Transition", "Each state's next value; dt is the time step"],
  observe: ["Observations", "Each one's distribution, given the state"],
  let: ["Definitions", "Names for parts of equations"],
  noise: ["Correlated noise", "Names, and their covariance matrix"],
  proposal: ["Proposal", "Where to draw states from"],
  params: ["Parameters", "Numbers that a session can override or learn"],
  inputs: ["Inputs", "Values that rows set, and how each starts"],
};
const ALWAYS_SHOWN = ["initial", "transition", "observe", "params"];
const LISTS = {
  angles: ["Angles", "States and observations that wrap"],
  increments: ["Increments", "Inputs that apply once"],
};

const isObject = (x) => typeof x === "object" && x !== null && !Array.isArray(x);
const splitNames = (text) =>
  text
    .split(",")
    .map((name) => name.trim())
    .filter(Boolean);
const mistake = (message, properties) => Object.assign(new Error(message), properties);
const textInput = (value, ariaLabel) =>
  el("input.code", { value, ariaLabel, spellcheck: false, autocomplete: "off" });

function parseOr(text, fallback) {
  try {
    return JSON.parse(text);
  } catch {
    return fallback;
  }
}

/** Returns an error's message, and its equation with the faulty word marked. */
function explanation({ message, text, position }) {
  if (typeof text !== "string" || !Number.isInteger(position)) return [message];
  const characters = [...text]; // The server counts code points.
  const rest = characters.slice(position).join("");
  const [word] = rest.match(/^[\p{L}\p{N}_]+|^./su) ?? [" "];
  const before = characters.slice(0, position).join("");
  return [message, el("pre", {}, before, el("mark", {}, word), rest.slice(word.length))];
}

/** One section of a model, as rows of `name = value`. */
class Group {
  rows = [];
  #list = el("div.group");

  constructor(key, content, onchange) {
    [this.key, this.onchange] = [key, onchange];
    const [title, hint] = GROUPS[key];
    const add = button("Add", () => this.add("", "").name.focus(), "link");
    add.ariaLabel = `Add to ${title}`;
    const header = el("header", {}, el("h3", {}, title), el("small", {}, hint), add);
    this.element = el("div.group", {}, header, this.#list);
    const entries =
      key === "noise"
        ? (content ?? []).map(({ names, cov }) => [names.join(", "), cov])
        : Object.entries(content ?? {});
    for (const [name, value] of entries) {
      this.add(
        name,
        typeof value === "string" ? value : JSON.stringify(value).replaceAll(",", ", "),
      );
    }
  }

  add(name, value) {
    const row = {
      name: textInput(name, `Name in ${this.key}`),
      value: textInput(value),
      problem: alertBox(),
    };
    const label = () => (row.value.ariaLabel = `${this.key}.${row.name.value.trim()}`);
    row.name.oninput = label;
    label();
    const remove = button(
      "×",
      () => {
        this.rows.splice(this.rows.indexOf(row), 1);
        element.remove();
        this.onchange();
      },
      "link",
    );
    remove.ariaLabel = "Remove";
    const element = el("div.equation", {}, row.name, "=", row.value, remove, row.problem);
    this.#list.append(element);
    this.rows.push(row);
    return row;
  }

  #filled() {
    return this.rows.filter(({ name, value }) => name.value.trim() || value.value.trim());
  }

  /** Returns the section as the model holds it, or undefined if it is empty. */
  read() {
    const entries = new Map();
    for (const row of this.#filled()) {
      const [name, text] = [row.name.value.trim(), row.value.value];
      if (!name) throw mistake("This needs a name.", { row });
      if (entries.has(name)) throw mistake(`${name} appears twice in this section.`, { row });
      entries.set(name, this.#parse(text, row));
    }
    if (!entries.size) return undefined;
    if (this.key !== "noise") return Object.fromEntries(entries);
    return [...entries].map(([names, cov]) => ({ names: splitNames(names), cov }));
  }

  #parse(text, row) {
    if (this.key === "noise") {
      const cov = parseOr(text);
      if (Array.isArray(cov)) return cov;
      throw mistake('Write the matrix as JSON, such as [[1, 0.1], [0.1, "variance"]].', { row });
    }
    if (this.key !== "params" && this.key !== "inputs") return text;
    if (this.key === "inputs" && ["", "null"].includes(text.trim())) return null;
    if (text.trim() && Number.isFinite(Number(text))) return Number(text);
    throw mistake("This must be a number.", { row });
  }

  /** Returns the row that an error's `equation`, such as "transition.x" or "noise.0.cov", means. */
  find(equation) {
    const [, key, name] = equation.match(/^(\w+)[.[](.*)/s) ?? [];
    if (key !== this.key) return undefined;
    if (key === "noise") return this.#filled()[parseInt(name)];
    return this.rows.find((row) => row.name.value.trim() === name);
  }
}

/** Whether the form can hold this JSON without losing any of it. */
function fitsForm(model) {
  const isNames = (list) => Array.isArray(list) && list.every((name) => typeof name === "string");
  const isNoise = (item) => isNames(item?.names) && item.cov && Object.keys(item).length === 2;
  const fits = ([key, content]) => {
    if (key === "description" || content === null) return true;
    if (key === "noise") return Array.isArray(content) && content.every(isNoise);
    return Object.hasOwn(LISTS, key)
      ? isNames(content)
      : Object.hasOwn(GROUPS, key) && isObject(content);
  };
  return isObject(model) && Object.entries(model).every(fits);
}

export class ModelEditor {
  #form = el("div.equations");
  #json = el("textarea", { rows: 26, spellcheck: false, ariaLabel: "Model as JSON", hidden: true });
  #problem = alertBox();
  #groups = [];
  #lists = {};
  #description;
  #onchange;
  #formTab = button("Equations", () => this.#switch(false), "tab");
  #jsonTab = button("JSON", () => this.#switch(true), "tab");
  tabs = el("div.tabs", {}, this.#formTab, this.#jsonTab);
  element = el("div.editor", {}, this.#problem, this.#form, this.#json);

  constructor(onchange) {
    this.#onchange = this.element.oninput = onchange;
    this.#reveal(false);
  }

  /** Shows a model given as JSON text: in the form if that is in view and can hold it. */
  load(text) {
    const model = parseOr(text);
    this.#json.value = model === undefined ? text : JSON.stringify(model, null, 2);
    if (fitsForm(model)) this.#build(model);
    else this.#reveal(true);
  }

  /** Returns the model, or throws an error for `mark`. */
  read() {
    if (this.#form.hidden) {
      try {
        return JSON.parse(this.#json.value);
      } catch (error) {
        throw mistake(`This is not valid JSON: ${error.message}`);
      }
    }
    const entries = [
      ["description", this.#description],
      ...this.#groups.map((group) => [group.key, group.read()]),
      ...Object.entries(this.#lists).map(([key, { value }]) => [key, splitNames(value)]),
    ];
    return Object.fromEntries(entries.filter(([, content]) => content && content.length !== 0));
  }

  /** Shows an error at its equation, or clears the last one. Returns the place it is shown in. */
  mark(error) {
    for (const { value, problem } of this.#groups.flatMap((group) => group.rows)) {
      value.ariaInvalid = null;
      fill(problem);
    }
    fill(this.#problem);
    if (!error) return null;
    const named = this.#groups.map((group) => group.find(error.equation ?? "")).find(Boolean);
    const row = this.#form.hidden ? null : (error.row ?? named);
    if (row) row.value.ariaInvalid = "true";
    const place = row?.problem ?? this.#problem;
    fill(place, explanation(error));
    return place;
  }

  #build(model) {
    this.#description = model.description;
    this.#groups = Object.keys(GROUPS).map((key) => new Group(key, model[key], this.#onchange));
    const sections = this.#groups.map(({ key, element, rows }) => {
      return { title: GROUPS[key][0], element, used: rows.length || ALWAYS_SHOWN.includes(key) };
    });
    for (const [key, [title, hint]] of Object.entries(LISTS)) {
      const input = (this.#lists[key] = textInput((model[key] ?? []).join(", "), title));
      const header = el(
        "header",
        {},
        el("h3", {}, title),
        el("small", {}, `${hint}, separated by commas`),
      );
      sections.push({ title, element: el("div.group", {}, header, input), used: input.value });
    }
    const more = sections
      .filter(({ used }) => !used)
      .map(({ title, element }) => {
        element.hidden = true;
        return button(
          `+ ${title}`,
          ({ target }) => {
            element.hidden = false;
            target.remove();
            element.querySelector("button")?.click();
          },
          "link",
        );
      });
    fill(
      this.#form,
      sections.map(({ element }) => element),
      el("div.tools.more", {}, more),
    );
  }

  #switch(toJson) {
    try {
      const model = this.read();
      if (!toJson && !fitsForm(model)) return this.#onchange(); // The check says what is wrong.
      this.load(JSON.stringify(model));
      this.#reveal(toJson);
      this.#onchange();
    } catch (error) {
      this.mark(error);
    }
  }

  #reveal(json) {
    [this.#form.hidden, this.#json.hidden] = [json, !json];
    [this.#formTab.ariaPressed, this.#jsonTab.ariaPressed] = [String(!json), String(json)];
  }
}
