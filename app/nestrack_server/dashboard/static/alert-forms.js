// The dialogs that add a region and an alert. `page` is `{ session, signal, onChanged }`.

import { modelOf } from "./connection.js";
import { ask, el, field, readNumber, select } from "./dom.js";
import { polygonOf } from "./geometry.js";

const pairs = (values) => values.map((value) => [value, value]);
const text = (properties) => el("input", { spellcheck: false, autocomplete: "off", ...properties });

/** Returns a name that expressions can use, and that `taken` doesn't have. */
function readName(input, taken) {
  const name = input.value.trim().replace(/[\s-]+/g, "_");
  if (Object.hasOwn(taken ?? {}, name)) throw new Error(`The name ${name} is taken.`);
  return name;
}

function freeName(stem, taken) {
  let name = stem;
  for (let number = 2; Object.hasOwn(taken ?? {}, name); number++) name = `${stem}_${number}`;
  return name;
}

/** Asks for the name of a drawn region, or with no `corners` for a file too. Tells if it was added. */
export async function askForRegion({ session, signal, onChanged }, plane, corners) {
  const name = text({ required: true, placeholder: "depot" });
  const file = el("input", { type: "file", required: true, accept: ".geojson,.json" });
  const alert = el("input", { type: "checkbox", checked: true });
  let added = false;
  await ask({
    signal,
    title: "Add a region",
    body: [
      !corners && field("File", file, "GeoJSON. All its polygons make one region."),
      field("Name", name, "Letters, digits and underscores."),
      plane.unit && el("label.tools", {}, alert, "Alert on entering and leaving it"),
    ],
    action: "Add",
    async submit() {
      const { regions, alerts } = await session.info();
      const called = readName(name, regions);
      const shape = corners ? polygonOf(corners, plane.unit) : await readPolygons(file.files[0]);
      const changes = { regions: { [called]: shape } };
      if (plane.unit && alert.checked) {
        const rule = { when: `${called}(${plane.x}, ${plane.y})` };
        changes.alerts = { [freeName(`in_${called}`, alerts)]: rule };
      }
      onChanged(await session.configure(changes));
      added = true;
    },
  });
  return added;
}

async function readPolygons(file) {
  const polygonsOf = (shape) => {
    if (shape?.type === "Polygon") return [shape.coordinates];
    if (shape?.type === "MultiPolygon") return shape.coordinates;
    return shape
      ? (shape.features ?? shape.geometries ?? [shape.geometry]).flatMap(polygonsOf)
      : [];
  };
  const coordinates = await file
    .text()
    .then((content) => polygonsOf(JSON.parse(content)))
    .catch(() => []);
  if (!coordinates.length) throw new Error(`${file.name} is not GeoJSON with a polygon.`);
  return { type: "MultiPolygon", coordinates };
}

export async function askForAlert({ session, signal, onChanged }, plane) {
  const info = await session.info();
  const { observe = {} } = await modelOf(info);
  const regions = plane.unit ? Object.keys(info.regions ?? {}) : [];
  const sensors = Object.keys(observe).filter((name) => !/\[.*[a-z].*\]/i.test(name));
  const region = select(pairs(regions));
  const condition = text({ className: "code", placeholder: `${info.states[0]} > 10` });
  const sensor = select([["*", "Any"], ...pairs(sensors)]);
  const status = select(pairs(["lost", "outlier", "recovered"]));
  const [chance, lasting, silence] = [90, 0, 300].map((value) =>
    text({ value, inputMode: "decimal" }),
  );
  const fields = {
    region: field("Region", region),
    condition: field("Condition", condition, "Of the states, as an output is written."),
    chance: field("At least this sure, in %", chance, "It ends when as sure of the opposite."),
    lasting: field("For at least, in seconds", lasting),
    silence: field("Seconds without a reading", silence),
    sensor: field("Sensor", sensor, "Frozen, often set aside, or far noisier than stated."),
    status: field("Status", status),
  };
  const lasts = () => ({ for: readNumber(lasting, "The time") });
  const when = (expression) => ({
    when: expression,
    chance: readNumber(chance, "The certainty") / 100,
    ...lasts(),
  });
  const inside = () => `${region.value}(${plane.x}, ${plane.y})`;
  const sure = ["chance", "lasting"];
  // Each kind: its label, its fields, its usual name and its rule.
  const kinds = {
    ...(regions.length && {
      inside: [
        "It is inside a region",
        ["region", ...sure],
        () => `in_${region.value}`,
        () => when(inside()),
      ],
      outside: [
        "It is outside a region",
        ["region", ...sure],
        () => `out_of_${region.value}`,
        () => when(`1 - ${inside()}`),
      ],
    }),
    condition: [
      "A condition holds",
      ["condition", ...sure],
      () => "condition",
      () => when(condition.value),
    ],
    silent: [
      "It falls silent",
      ["silence"],
      () => "silent",
      () => ({ silent: readNumber(silence, "The time") }),
    ],
    ...(!info.targets && {
      sensor: ["A sensor is faulty", ["sensor"], () => "faulty", () => ({ sensor: sensor.value })],
    }),
    status: [
      "The estimate has a status",
      ["status", "lasting"],
      () => status.value,
      () => ({ status: status.value, ...lasts() }),
    ],
  };
  const kind = select(Object.entries(kinds).map(([value, [label]]) => [value, label]));
  const name = text();
  const show = () => {
    const [, shown, usual] = kinds[kind.value];
    for (const [key, element] of Object.entries(fields)) element.hidden = !shown.includes(key);
    name.placeholder = freeName(usual(), info.alerts);
  };
  kind.onchange = region.onchange = status.onchange = show;
  show();
  return ask({
    signal,
    title: "Add an alert",
    body: [field("Alert when", kind), Object.values(fields), field("Name", name)],
    action: "Add",
    async submit() {
      const called = readName(name, info.alerts) || name.placeholder;
      onChanged(await session.configure({ alerts: { [called]: kinds[kind.value][3]() } }));
    },
  });
}
