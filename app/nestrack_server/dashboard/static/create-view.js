// The page that starts a session, from a built-in model or from one edited here.

import { client, sessionLink } from "./connection.js";
import { alertBox, button, card, chooseFile, el, select } from "./dom.js";
import { ModelEditor } from "./model-editor.js";
import { SettingsForm } from "./settings-form.js";

const FIRST_MODEL = "constant-velocity";
const CHECK_DELAY = 350; // Milliseconds after the last keystroke.
const TEMPLATE = {
  initial: { x: "normal(0, 1)" },
  transition: { x: "x + normal(0, step_sd * sqrt(dt))" },
  observe: { y: "normal(x, sensor_sd)" },
  params: { step_sd: 0.3, sensor_sd: 1 },
};

/** With `original`, a session's id, it starts from that session's model. */
export async function createView(original, signal) {
  const first = original
    ? (await client.session(original).info({ tables: true })).model
    : FIRST_MODEL;
  const builtIn = (await client.models()).map((model) => model.name);
  if (client.readOnly) throw new Error("This key may only look: it cannot start a session.");
  const choices = [["", "A model of your own"], ...builtIn.map((name) => [name, name])];
  const picker = select(choices, {
    ariaLabel: "Start from",
    value: typeof first === "string" ? first : "",
  });
  const description = el("small");
  const verdict = el("span.verdict", { role: "status" });
  const problem = alertBox();
  const editor = new ModelEditor(checkSoon);
  const settings = new SettingsForm();
  let untouched; // The chosen built-in model as the editor reads it, to tell whether it was edited.
  let timer;
  let checks = 0;

  function judge(text, tone = "") {
    verdict.textContent = text;
    verdict.className = `verdict ${tone}`;
  }

  function checkSoon() {
    checks++;
    judge("Checking");
    clearTimeout(timer);
    timer = setTimeout(check, CHECK_DELAY);
  }

  /** Returns the model if it is valid, or else the place where its error is shown. */
  async function check() {
    clearTimeout(timer);
    const mine = ++checks; // Answers can arrive out of order.
    try {
      const model = await editor.read();
      const report = await client.checkModel(model);
      if (mine === checks) {
        editor.mark(null);
        settings.offer(report);
        judge("Valid", "ok");
      }
      return { model };
    } catch (error) {
      if (mine !== checks) return {};
      judge(error.code === "unavailable" ? "Not checked" : "Has a mistake", "lost");
      return { place: editor.mark(error) };
    }
  }

  async function pick(own = TEMPLATE) {
    const { value } = picker;
    const model = value ? await client.model(value) : own;
    if (value !== picker.value) return;
    description.textContent = model.description ?? "";
    editor.load(JSON.stringify(model));
    untouched = value ? fingerprint(await editor.read()) : null;
    await check();
  }

  async function open(file) {
    [picker.value, description.textContent, untouched] = ["", file.name, null];
    editor.load(await file.text());
    await check();
  }

  async function start(event) {
    event.preventDefault();
    problem.textContent = "";
    submit.disabled = true;
    const { model, place } = await check();
    place?.scrollIntoView({ block: "center" });
    try {
      if (!model) return;
      const named = fingerprint(model) === untouched;
      const session = await client.createSession({
        ...settings.read(),
        model: named ? picker.value : model,
      });
      if (!signal.aborted) location.hash = sessionLink(session.id);
    } catch (error) {
      problem.textContent = error.message;
    } finally {
      submit.disabled = false;
    }
  }

  picker.onchange = () => pick().catch((error) => editor.mark(error));
  signal.addEventListener("abort", () => clearTimeout(timer));
  await pick(first);

  const submit = el("button.button.primary", {}, "Start session");
  const source = el(
    "div.tools",
    {},
    picker,
    button("Open a file", () => chooseFile(open, ".yaml,.yml,.json")),
  );
  // The model is outside the form, so that Enter in an equation starts nothing.
  const form = el(
    "form",
    { onsubmit: start },
    card("Settings", [], settings.elements, problem, submit),
  );
  const model = card("Model", [verdict, editor.tabs], source, description, editor.element);
  return [el("header.page", {}, el("h1", {}, "New session")), el("div.create", {}, model, form)];
}

/** Returns text that is equal for equal models, whatever the order of their sections. */
function fingerprint(model) {
  const sections = Object.entries(model).filter(
    ([, content]) => typeof content === "number" || (content && Object.keys(content).length),
  );
  return JSON.stringify(sections.sort(([a], [b]) => a.localeCompare(b)));
}
