// The part of a new session's settings that describes several targets in clutter.

import { el, field, fill } from "./dom.js";

// Each setting's label and default.
const NUMBERS = {
  at_start: ["Targets at the start", 1],
  births: ["New targets a second", 0.05],
  detection: ["Chance of being seen", 0.9],
  survival: ["Chance of lasting 1 s", 0.99],
};
const MOST_SENSORS = 40;

const input = (value = "") => el("input.code", { value, spellcheck: false, autocomplete: "off" });
const numberOrText = (text) => (Number.isFinite(Number(text)) ? Number(text) : text);
const filled = (inputs, read) =>
  Object.fromEntries(
    [...inputs].flatMap(([name, { value }]) => (value.trim() ? [[name, read(value.trim())]] : [])),
  );

export class TargetsForm {
  #numbers;
  #rate;
  #clutter = new Map();
  #sensors = el("div.group");
  #given;
  #own = {}; // What the model itself says.

  /** `given` is the setting to start from. */
  constructor(given = {}) {
    this.#given = given;
    this.#numbers = new Map(Object.keys(NUMBERS).map((name) => [name, input(given[name])]));
    this.#rate = input(given.clutter?.rate);
    const numbers = [...this.#numbers].map(([name, box]) => field(NUMBERS[name][0], box));
    const rate = field("False detections a scan", this.#rate);
    this.element = el("div.group.roomy", {}, el("div.fields", {}, numbers), rate, this.#sensors);
  }

  /** Asks about these observations, and shows the model's own `targets` as the defaults. */
  offer(observations, own = {}) {
    this.#own = own;
    for (const [name, box] of this.#numbers) box.placeholder = own[name] ?? NUMBERS[name][1];
    this.#rate.placeholder = own.clutter?.rate ?? 0;
    const known = (name) => this.#clutter.get(name) ?? input(this.#given.clutter?.observe?.[name]);
    const names = observations.slice(0, MOST_SENSORS);
    if (String(names) !== String([...this.#clutter.keys()])) {
      this.#clutter = new Map(names.map((name) => [name, known(name)]));
      const fields = [...this.#clutter].map(([name, box]) =>
        field(`Where a false ${name} lies`, box),
      );
      fill(this.#sensors, fields, el("small", {}, "A range, as 0 to 100, or any distribution."));
    }
    for (const [name, box] of this.#clutter) box.placeholder = own.clutter?.observe?.[name] ?? "";
  }

  read() {
    const distribution = (text) => text.replace(/^(.+?) to (.+)$/, "uniform($1, $2)");
    const clutter = { ...this.#own.clutter, ...filled([["rate", this.#rate]], numberOrText) };
    clutter.observe = { ...clutter.observe, ...filled(this.#clutter, distribution) };
    if (clutter.rate && !Object.keys(clutter.observe).length)
      throw new Error("Say where false detections lie, for each observation.");
    // What has no field is taken over as it was, but for a size that follows from the others.
    const isKept = ([name]) => !(name in NUMBERS) && name !== "max_tracks";
    const kept = Object.fromEntries(Object.entries(this.#given).filter(isKept));
    return { ...kept, ...filled(this.#numbers, numberOrText), clutter };
  }
}
