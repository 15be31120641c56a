// A model as a form: a section for each key, with a row for each equation.

import { alertBox, button, el, fill } from "./dom.js";

const GROUPS = {
  indices: ["Indices", "How many values each has; x[k] then declares x[0], x[1]…"],
  initial: ["Initial state", "The states, and how each starts"],
  transition: ["Transition", "Each state's next value; dt is the time step"],
  rates: ["Rates", "Each state's time derivative, in place of a transition"],
  diffusion: ["Diffusion", "The noise of each rate, per √s"],
  jumps: ["Jumps", "Amounts added to states at a row's own time"],
  observe: ["Observations", "Each one's distribution, given the state"],
  constraints: ["Constraints", "Distributions that are read as 0 on each row that moves"],
  bounds: ["Bounds", "As [0, null], for a state or an observation"],
  outputs: ["Outputs", "Functions of the state to estimate too"],
  let: ["Definitions", "Names for parts of equations"],
  noise: ["Correlated noise", "Names, and their covariance matrix"],
  proposal: ["Proposal", "Where to draw states from"],
  params: ["Parameters", "Numbers, or lists of them, that a session can override or learn"],
  tables: ["Tables", 'As {"axes": [[0, 1]], "values": [3, 4.2]}'],
  inputs: ["Inputs", "Values that rows set: how each starts, or the observation to fall back on"],
  attributes: ["Attributes", "Values of one row or detection, each with its default"],
  targets: ["Targets", "Defaults for tracking several targets in clutter"],
  other: ["Other keys", "Any other part of the model, with its value as JSON"],
};
const AS_JSON = ["bounds", "targets", "other"];
const ALWAYS_SHOWN = ["initial", "transition", "observe", "params"];
const LISTS = {
  angles: ["Angles", "States and observations that wrap"],
  accumulators: ["Accumulators", "States that restart at 0 after each observation"],
  increments: ["Increments", "Inputs that apply once"],
};

const isObject = (x) => typeof x === "object" && x !== null && !Array.isArray(x);
const splitNames = (text) =>
  text
    .split(/,(?![^[]*\])/) // Not at the comma of p[1,2].
    .map((name) => name.trim())
    .filter(Boolean);
const mistake = (message, properties) => Object.assign(new Error(message), properties);
const textInput = (value, ariaLabel) =>
  el("input.code", {
    value,
    ariaLabel,
    spellcheck: false,
    autocomplete: "off",
    autocapitalize: "off",
  });

/** Returns what JSON text holds; or nothing if it is not JSON, or gives an object a key twice. */
export function parseOr(text) {
  try {
    const value = JSON.parse(text);
    const keysIn = (json) =>
      [...json.matchAll(/"(?:[^"\\]|\\.)*"(\s*:)?/g)].filter((x) => x[1]).length;
    return keysIn(text) === keysIn(JSON.stringify(value)) ? value : undefined;
  } catch {
    return undefined;
  }
}

const spaced = (value) =>
  JSON.stringify(value, null, 1)
    .replace(/([[{])\n *|\n *([\]}])/g, "$1$2")
    .replace(/\n */g, " ");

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
      const text = typeof value === "string" ? value : spaced(value);
      Object.assign(this.add(name, text), { given: value, givenText: text });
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
    if (text === row.givenText) return row.given;
    if (AS_JSON.includes(this.key)) return parseOr(text) ?? text;
    if (this.key === "noise") {
      const cov = parseOr(text);
      if (Array.isArray(cov)) return cov;
      throw mistake('Write the matrix as JSON, such as [[1, 0.1], [0.1, "variance"]].', { row });
    }
    if (this.key === "tables") {
      const table = parseOr(text);
      if (isObject(table)) return table;
      throw mistake('Write the table as JSON, with "axes" and "values".', { row });
    }
    const isNumber = text.trim() && Number.isFinite(Number(text));
    if (!["params", "inputs", "attributes", "indices"].includes(this.key)) {
      return typeof row.given === "number" && isNumber ? Number(text) : text;
    }
    if (this.key === "inputs" && ["", "null"].includes(text.trim())) return null;
    if (isNumber) return Number(text);
    if (["inputs", "attributes"].includes(this.key)) return text.trim();
    if (this.key === "params" && Array.isArray(parseOr(text))) return parseOr(text);
    throw mistake("This must be a number.", { row });
  }

  /** Returns the row that an error's `equation`, such as "transition.x" or "noise.0.cov", means. */
  find(equation) {
    const [, key, name] = equation.match(/^(\w+)[.[](.*)/s) ?? [];
    if (key !== this.key) return undefined;
    if (key === "noise") return this.#filled()[parseInt(name)];
    const written = ["tables", "bounds", "targets"].includes(key) ? name.split(".")[0] : name;
    return this.rows.find((row) => row.name.value.trim() === written);
  }
}

/** Whether a key of a model has a section of its own that can hold this content. */
function hasSection([key, content]) {
  const isNames = (list) => Array.isArray(list) && list.every((name) => typeof name === "string");
  const isNoise = (item) => isNames(item?.names) && item.cov && Object.keys(item).length === 2;
  if (key === "description" || content === null) return true;
  if (key === "max_step") return content > 0 && typeof content === "number";
  if (key === "noise") return Array.isArray(content) && content.every(isNoise);
  if (key === "targets" && !Object.keys(content).length) return false; // Even empty, it counts.
  if (Object.hasOwn(LISTS, key)) return isNames(content);
  return key !== "other" && Object.hasOwn(GROUPS, key) && isObject(content);
}

export const fitsForm = isObject;

export class ModelForm {
  element = el("div.equations");
  #groups = [];
  #lists = {};
  #maxStep;
  #description;

  show(whole, onchange) {
    const { true: own = [], false: rest = [] } = Object.groupBy(Object.entries(whole), hasSection);
    const model = { ...Object.fromEntries(own), other: Object.fromEntries(rest) };
    this.#description = model.description;
    this.#groups = Object.keys(GROUPS).map((key) => new Group(key, model[key], onchange));
    const sections = this.#groups.map(({ key, element, rows }) => {
      const isUsual = ALWAYS_SHOWN.includes(key) && !(key === "transition" && model.rates);
      return { title: GROUPS[key][0], element, used: rows.length || isUsual };
    });
    const single = (title, hint, value) => {
      const input = textInput(value, title);
      const header = el("header", {}, el("h3", {}, title), el("small", {}, hint));
      sections.push({ title, element: el("div.group", {}, header, input), used: input.value });
      return input;
    };
    this.#maxStep = single(
      "Longest step",
      "Seconds, for integrating the rates",
      model.max_step ?? "",
    );
    for (const [key, [title, hint]] of Object.entries(LISTS)) {
      this.#lists[key] = single(
        title,
        `${hint}, separated by commas`,
        (model[key] ?? []).join(", "),
      );
    }
    const more = sections
      .filter(({ used }) => !used)
      .map(({ title, element }) => {
        element.hidden = true;
        const reveal = ({ target }) => {
          element.hidden = false;
          target.remove();
          element.querySelector("button")?.click();
        };
        return button(`+ ${title}`, reveal, "link");
      });
    fill(
      this.element,
      sections.map(({ element }) => element),
      el("div.tools.more", {}, more),
    );
  }

  /** Returns the model, or throws an error that may hold the `row` at fault. */
  read() {
    const step = this.#maxStep.value.trim();
    if (step && !(Number(step) > 0)) throw mistake("The longest step must be a number above 0.");
    const entries = [
      ["description", this.#description],
      ...this.#groups.map((group) => [group.key, group.read()]),
      ["max_step", Number(step)],
      ...Object.entries(this.#lists).map(([key, { value }]) => [key, splitNames(value)]),
    ];
    const used = entries.filter(([, content]) => content && content.length !== 0);
    const { other, ...model } = Object.fromEntries(used);
    return { ...model, ...other };
  }

  get rows() {
    return this.#groups.flatMap((group) => group.rows);
  }

  /** Returns the row that an error is about, if any. */
  rowOf({ row, equation }) {
    return row ?? this.#groups.map((group) => group.find(equation ?? "")).find(Boolean);
  }
}
