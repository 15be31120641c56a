// The card that changes a running session's parameters, its gate and how late a row may be.

import { client } from "./connection.js";
import { alertBox, card, el, readNumber, setText } from "./dom.js";
import { parametersOf } from "./names.js";

const MOST_LISTED = 200;
const SETTINGS = { gate: "gate", late: "late, in seconds" };

/** `onChanged` is given the session's state after a change. */
export function parametersPanel(session, info, model, onChanged) {
  const defaults = parametersOf(model);
  const entry = (label, name, valueIn, isParameter) => {
    const input = el("input.code", { type: "text", disabled: client.readOnly, spellcheck: false });
    const note = el("small");
    const element = el("div.field", {}, el("label", {}, el("span", {}, label), input), note);
    return { name, valueIn, isParameter, input, note, element, shown: "" };
  };
  const parameters = [...defaults]
    .slice(0, MOST_LISTED)
    .map(([name, value]) =>
      entry(name, name, ({ params }) => (Object.hasOwn(params, name) ? params[name] : value), true),
    );
  const settings = Object.entries(SETTINGS)
    .filter(([name]) => !(info.targets && name === "gate")) // Clutter takes its place there.
    .map(([name, label]) => entry(label, name, (state) => state[name], false));
  const entries = [...parameters, ...settings];
  const isEdited = ({ input, shown }) => input.value.trim() !== shown;
  const problem = alertBox();
  const outcome = el("small", { role: "status" });
  const apply = el("button.button.primary.changes", { disabled: true }, "Apply");

  /** Shows the values in force, but leaves alone what is being typed. */
  function show(state) {
    for (const each of entries) {
      const text = String(each.valueIn(state));
      if (!isEdited(each) && text !== each.shown) each.input.value = text;
      each.shown = text;
      const learned = each.isParameter && Object.hasOwn(state.tuning?.params ?? {}, each.name);
      setText(each.note, learned ? "SPSA goes on from this" : "");
    }
  }

  async function submit(event) {
    event.preventDefault();
    const edited = entries.filter(isEdited);
    const values = (isParameter) =>
      Object.fromEntries(
        edited
          .filter((each) => each.isParameter === isParameter)
          .map(({ name, input }) => [name, readNumber(input, name)]),
      );
    [problem.textContent, outcome.textContent, apply.disabled] = ["", "", true];
    try {
      const state = await session.configure({ ...values(false), params: values(true) });
      for (const each of edited) each.shown = each.input.value.trim();
      show(state);
      outcome.textContent = `In force from row ${(state.index + 1).toLocaleString("en-US")}`;
      onChanged(state);
    } catch (error) {
      problem.textContent = error.message;
    }
    apply.disabled = !entries.some(isEdited);
  }

  const group = (list) =>
    el(
      "div.values",
      {},
      list.map(({ element }) => element),
    );
  const more = defaults.size > MOST_LISTED && `The first ${MOST_LISTED} of ${defaults.size}`;
  const form = el(
    "form",
    { onsubmit: submit, oninput: () => (apply.disabled = !entries.some(isEdited)) },
    el("div.scroll", {}, group(entries)),
    problem,
    el("div.tools", {}, apply, outcome),
  );
  const everyone = info.fleet ? " of every member" : "";
  const hint = more || (!client.readOnly && `A change holds from the next row${everyone}`);
  const element = card("Parameters", hint && el("small", {}, hint), form);
  element.classList.add("parameters");
  show(info);
  return { element, update: (live) => show(live.info) };
}
