// The settings of a new session, other than its model.

import { el, field, fill, readNumber, select } from "./dom.js";
import { filterName } from "./format.js";
import { TargetsForm } from "./targets-form.js";

const NAME_RULE = "Up to 128 of A–Z, a–z, 0–9 and _ . : ~ -. Spaces become hyphens.";
const EXAMPLE = '{"late": 2, "filter": {"outer": 200}}';

// What a copy takes over under "More settings", where it is not empty or off.
const COPIED = [
  "late",
  "lag",
  "keep",
  "covariance",
  "innovations",
  "quantiles",
  "regions",
  "alerts",
];

/** Returns the settings of a session that the form has no field for. */
function moreOf(original) {
  const isSet = (value) => (typeof value === "object" ? Object.keys(value ?? {}).length : value);
  const more = Object.fromEntries(
    COPIED.map((key) => [key, original[key]]).filter(([, x]) => isSet(x)),
  );
  if (!original.durable) more.durable = false;
  if (original.fleet) more.fleet = { max: original.fleet.max };
  if (original.targets) return more;
  for (const key of ["recovery", "adapt"]) if (original[key] === false) more[key] = false;
  return { ...more, gate: original.gate };
}

/** A tick box that has SPSA learn one parameter, with its bounds. */
function learnRow(name, value, bounds) {
  const bound = (end, x) =>
    el("input.code", {
      type: "text",
      value: Number(x.toPrecision(3)),
      ariaLabel: `${end} ${name}`,
      disabled: !bounds,
    });
  const [from, to] = bounds ?? (value ? [value / 10, value * 10].sort((a, b) => a - b) : [-1, 1]);
  const [low, high] = [bound("Lowest", from), bound("Highest", to)];
  const box = el("input", { type: "checkbox", checked: Boolean(bounds) });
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
  #several = el("input", { type: "checkbox" });
  #targets;
  #original;
  #wasTicked = null; // `#several`, before a model with its own `targets` took it over.

  /** `original` is the state of a session whose settings to start from. */
  constructor(original) {
    this.#original = original;
    this.#targets = new TargetsForm(original?.targets);
    this.elements = [
      field("Name", this.#id, NAME_RULE),
      field("Filter", this.#kind),
      this.#unsuitable,
      el("div.fields", {}, field("Rows give time in", this.#unit), field("Seed", this.#seed)),
      el("label.tick", {}, this.#fleet, "A fleet: each row's key names its target"),
      this.#idleField,
      el("label.tick", {}, this.#several, "Several targets in clutter: rows are scans"),
      this.#targets.element,
      this.#learnField,
      field("More settings", this.#more, "Any session setting, as JSON."),
    ];
    this.#fleet.onchange = () => this.#arrange((this.#several.checked = false));
    this.#several.onchange = () => this.#arrange((this.#fleet.checked = false));
    if (original) {
      const { fleet, targets, time_unit: unit } = original;
      [this.#fleet.checked, this.#several.checked] = [Boolean(fleet), Boolean(targets)];
      [this.#idle.value, this.#unit.value] = [fleet?.idle ?? "", unit === "s" ? "" : (unit ?? "")];
      this.#more.value = JSON.stringify(moreOf(original));
    }
    this.#arrange();
  }

  #arrange() {
    this.#idleField.hidden = !this.#fleet.checked;
    this.#targets.element.hidden = !this.#several.checked;
    this.#learnField.hidden = this.#several.checked || !this.#rows.length;
  }

  /** Offers what suits a model that has passed its check. */
  offer(report, { targets }) {
    this.#targets.offer(report.observations, targets ?? {});
    const wasTicked = this.#wasTicked ?? this.#several.checked;
    [this.#several.checked, this.#wasTicked] = targets ? [true, wasTicked] : [wasTicked, null];
    this.#several.disabled = this.#fleet.disabled = Boolean(targets);
    if (targets) this.#fleet.checked = false;
    const { filter, tuning } = this.#original || {}; // They count only the first time.
    this.#original = null;
    const chosen = filter && filter.kind !== "auto" ? filter.kind : this.#kind.value;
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
      return old && (old.box.checked || old.value === value)
        ? old
        : learnRow(name, value, tuning?.params?.[name]);
    });
    fill(
      this.#learn,
      this.#rows.map(({ element }) => element),
    );
    this.#arrange();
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
    if (this.#several.checked)
      return { ...settings, targets: { ...this.#targets.read(), ...settings.targets } };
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
