// The settings of a new session, other than its model.

import { el, field, fill, readNumber, select } from "./dom.js";
import { filterName } from "./format.js";

const NAME_RULE = "Up to 128 of A–Z, a–z, 0–9 and _ . : ~ -. Spaces become hyphens.";
const EXAMPLE = '{"late": 2, "filter": {"outer": 200}}';

/** A tick box that has SPSA learn one parameter, with its bounds. */
function learnRow(name, value) {
  const bound = (end, x) =>
    el("input.code", {
      type: "text",
      value: Number(x.toPrecision(3)),
      ariaLabel: `${end} ${name}`,
      disabled: true,
    });
  const [from, to] = value ? [value / 10, value * 10].sort((a, b) => a - b) : [-1, 1];
  const [low, high] = [bound("Lowest", from), bound("Highest", to)];
  const box = el("input", { type: "checkbox" });
  box.onchange = () => (low.disabled = high.disabled = !box.checked);
  const element = el("div", {}, el("label", {}, box, name), low, high);
  return { name, value, box, low, high, element };
}

export class SettingsForm {
  #id = el("input", { placeholder: "Automatic", autocomplete: "off", spellcheck: false });
  #unit = select([
    ["", "Seconds"],
    ["ms", "Milliseconds"],
    ["us", "Microseconds"],
    ["ns", "Nanoseconds"],
  ]);
  #seed = el("input", {
    type: "number",
    min: 0,
    max: Number.MAX_SAFE_INTEGER,
    placeholder: "Random",
  });
  #kind = select([["", "Automatic"]]);
  #unsuitable = el("details", { hidden: true });
  #learn = el("div.learn");
  #learnField = el(
    "div.field",
    { hidden: true },
    el("span", {}, "Learn parameters"),
    this.#learn,
    el("small", {}, "SPSA tunes the ticked ones between two bounds."),
  );
  #rows = [];
  #fleet = el("input", { type: "checkbox" });
  #idle = el("input", { inputMode: "decimal", placeholder: "Never" });
  #idleField = field("Forget a member after", this.#idle, "Seconds of stream time without a row.");
  #more = el("textarea", { rows: 3, spellcheck: false, placeholder: EXAMPLE });
  elements = [
    field("Name", this.#id, NAME_RULE),
    field("Filter", this.#kind),
    this.#unsuitable,
    el("div.fields", {}, field("Rows give time in", this.#unit), field("Seed", this.#seed)),
    el("label.tools", {}, this.#fleet, "A fleet: each row's key names its target"),
    this.#idleField,
    this.#learnField,
    field("More settings", this.#more, "Any session setting, as JSON."),
  ];

  constructor() {
    this.#fleet.onchange = () => (this.#idleField.hidden = !this.#fleet.checked);
    this.#idleField.hidden = true;
  }

  /** Offers what suits a model that has passed its check. */
  offer(report) {
    const chosen = this.#kind.value;
    const filters = Object.entries(report.filters);
    const options = filters
      .filter(([kind]) => kind !== "auto" || report.default_filter !== "auto")
      .map(([kind, { suitable }]) =>
        el("option", { value: kind, disabled: !suitable }, filterName(kind)),
      );
    const automatic = el(
      "option",
      { value: "" },
      report.default_filter === "auto"
        ? "Automatic"
        : `Automatic (${filterName(report.default_filter)})`,
    );
    fill(this.#kind, automatic, options);
    this.#kind.value = report.filters[chosen]?.suitable ? chosen : "";
    const reasons = filters
      .filter(([, { suitable }]) => !suitable)
      .map(([kind, { reason }]) => el("p", {}, el("strong", {}, `${filterName(kind)}: `), reason));
    fill(this.#unsuitable, el("summary", {}, "Why some filters don't suit"), reasons);
    this.#unsuitable.hidden = !reasons.length;

    this.#rows = Object.entries(report.params).map(([name, value]) => {
      const old = this.#rows.find((row) => row.name === name);
      return old && (old.box.checked || old.value === value) ? old : learnRow(name, value);
    });
    fill(
      this.#learn,
      this.#rows.map(({ element }) => element),
    );
    this.#learnField.hidden = !this.#rows.length;
  }

  read() {
    let settings;
    try {
      settings = JSON.parse(this.#more.value.trim() || "{}");
    } catch (error) {
      throw new Error(`More settings is not valid JSON: ${error.message}`);
    }
    if (settings?.constructor !== Object) throw new Error(`More settings is an object: ${EXAMPLE}`);
    if (this.#id.value.trim()) settings.id = this.#id.value.trim().replace(/\s+/g, "-");
    if (this.#unit.value) settings.time_unit = this.#unit.value;
    if (this.#seed.value) settings.seed = this.#seed.valueAsNumber;
    if (this.#kind.value) settings.filter = { ...settings.filter, kind: this.#kind.value };
    if (this.#fleet.checked) {
      settings.fleet = { ...settings.fleet };
      if (this.#idle.value.trim()) settings.fleet.idle = readNumber(this.#idle, "The idle time");
    }
    for (const { name, box, low, high } of this.#rows) {
      if (!box.checked) continue;
      const bounds = [low, high].map((input) => readNumber(input, `Each bound of ${name}`));
      settings.tuning = {
        ...settings.tuning,
        params: { ...settings.tuning?.params, [name]: bounds },
      };
    }
    return settings;
  }
}
