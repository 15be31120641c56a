// Building the page. Strings always become text nodes, so nothing a user wrote is read as HTML.

/** Returns a new element. `name` is a tag with optional classes, such as "button.primary". */
export function el(name, properties = {}, ...children) {
  const [tag, ...classes] = name.split(".");
  const element = document.createElement(tag);
  if (classes.length) element.classList.add(...classes);
  Object.assign(element, properties);
  fill(element, ...children);
  return element;
}

/** Replaces an element's children, leaving out those that are null, undefined or false. */
export function fill(element, ...children) {
  element.replaceChildren(
    ...children.flat(Infinity).filter((child) => child != null && child !== false),
  );
}

/** Changes text only if it differs, so that a selection in it survives a redraw. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

export function button(label, onclick, kind = "button") {
  return el(`button.${kind}`, { type: "button", onclick }, label);
}

/** Returns a drop-down of [value, label] pairs. */
export function select(choices, properties) {
  const options = choices.map(([value, label]) => el("option", { value }, label));
  return Object.assign(el("select", {}, options), properties);
}

export function field(label, control, hint) {
  return el(
    "div.field",
    {},
    el("label", {}, el("span", {}, label), control),
    hint && el("small", {}, hint),
  );
}

export function card(title, tools, ...body) {
  const header = el("header", {}, el("h2", {}, title), el("div.tools", {}, tools));
  return el("section.card", { ariaLabel: title }, header, ...body);
}

/** Returns a scrolling table with these column headings, and its empty body. */
export function table(headings) {
  const cells = headings.map((text) => el("th", { scope: "col" }, text));
  const body = el("tbody");
  return [el("div.scroll", {}, el("table", {}, el("thead", {}, el("tr", {}, cells)), body)), body];
}

/** Returns the number in a text box, or throws an error that calls it `what`. */
export function readNumber(input, what) {
  const number = Number(input.value);
  if (!input.value.trim() || !Number.isFinite(number)) throw new Error(`${what} must be a number.`);
  return number;
}

/** Returns a place for an error message, which takes no room while it is empty. */
export function alertBox() {
  return el("p.alert", { role: "alert" });
}

/**
 * Shows a modal form. `submit` may throw, which keeps the form open and shows the message.
 * It is given a signal that aborts when the form closes, to check before any lasting step.
 * `signal` is that of the page that the form belongs to: leaving the page closes the form.
 * Resolves when the form has closed.
 */
export async function ask({ title, body, action, danger = false, signal, submit }) {
  // A form that first asks the server can be called for twice, by a double click.
  const twice = [...document.querySelectorAll("dialog[open]")].some((x) => x.ariaLabel === title);
  if (signal?.aborted || twice) return;
  const open = new AbortController();
  const problem = alertBox();
  const confirm = el(`button.button.${danger ? "danger" : "primary"}`, {}, action);
  const footer = el(
    "footer",
    {},
    button("Cancel", () => dialog.close()),
    confirm,
  );
  const form = el("form", {}, el("h2", {}, title), body, problem, footer);
  const dialog = el("dialog", { ariaLabel: title }, form);
  form.onsubmit = async (event) => {
    event.preventDefault();
    confirm.disabled = true;
    try {
      await submit(open.signal);
      dialog.close();
    } catch (error) {
      problem.textContent = error.message;
    }
    confirm.disabled = false;
  };
  document.body.append(dialog);
  dialog.showModal();
  signal?.addEventListener("abort", () => dialog.close(), { signal: open.signal });
  await new Promise((resolve) => (dialog.onclose = resolve));
  open.abort();
  dialog.remove();
}

/** Lets the user choose a file, and passes it to `use`. */
export function chooseFile(use, accept = "") {
  const input = el("input", { type: "file", accept });
  input.onchange = () => input.files.length && use(input.files[0]);
  input.click();
}

export function saveFile(name, content) {
  const href = URL.createObjectURL(new Blob([content]));
  el("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** Waits, but no longer than until `signal` aborts. */
export function sleep(milliseconds, signal) {
  return new Promise((resolve) => {
    const finish = () => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", finish);
      resolve();
    };
    const timer = setTimeout(finish, signal?.aborted ? 0 : milliseconds);
    signal?.addEventListener("abort", finish);
  });
}
