// The names that a model declares, where an entry such as "phase[k]" stands for each of its indices.

const partsOf = (name) => name.match(/[^[\], ]+/g) ?? [name];
const isFree = (part) => !/^\d+$/.test(part);

/** Returns a test of whether a state, an observation or an output wraps. */
export function angleTest({ angles, observe }) {
  const circular = Object.keys(observe ?? {}).filter((name) => /^\s*von_mises/.test(observe[name]));
  const entries = [...(angles ?? []), ...circular].map(partsOf);
  return (name) => {
    const parts = partsOf(name);
    const fits = (part, place) => part === parts[place] || (place > 0 && isFree(part));
    return entries.some((entry) => entry.length === parts.length && entry.every(fits));
  };
}

/** Returns a map of each parameter's value, by the name that settings give it. */
export function parametersOf({ params, indices }) {
  const values = new Map();
  const spelled = (stem, place) => (place.length ? `${stem}[${place}]` : stem);
  function add(stem, place, open, value) {
    const [index, ...rest] = open;
    if (index !== undefined) {
      const numbers = isFree(index) ? Array(indices[index]).keys() : [Number(index)];
      for (const number of numbers) {
        const same = rest.map((other) => (other === index ? String(number) : other));
        add(stem, [...place, number], same, value);
      }
    } else if (Array.isArray(value)) {
      value.forEach((entry, number) => add(stem, [...place, number], [], entry));
    } else values.set(spelled(stem, place), Number(value));
  }
  // A key with a number overrides the general one, wherever it stands.
  const numbers = ([name]) => partsOf(name).filter((part) => !isFree(part)).length;
  for (const [name, value] of Object.entries(params ?? {}).sort(
    (a, b) => numbers(a) - numbers(b),
  )) {
    const [stem, ...open] = partsOf(name);
    add(stem, [], open, value);
  }
  return values;
}

/** Returns a copy of a model whose parameters have a session's values. */
export function withParameters(model, values) {
  if (!Object.keys(values).length) return model;
  const params = structuredClone(model.params ?? {});
  for (const [name, value] of Object.entries(values)) {
    const [stem, ...place] = partsOf(name);
    if (Array.isArray(params[stem]) && place.length) {
      place.slice(0, -1).reduce((list, number) => list[number], params[stem])[place.at(-1)] = value;
    } else params[name] = value;
  }
  return { ...model, params };
}
