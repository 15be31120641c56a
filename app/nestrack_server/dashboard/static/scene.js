// Things at their places, over a map or over plain axes. The backdrop pans and zooms; the things are
// painted on a canvas above it, since thousands of SVG markers would take a fifth of a second.

import { AxesBackdrop } from "./axes-backdrop.js";
import { button, el, setText } from "./dom.js";
import { MapBackdrop, canDrawMaps } from "./map-backdrop.js";
import { paint } from "./painting.js";

const REACH = { mouse: 14, touch: 26 }; // Pixels within which the pointer means a thing.
const STILL = 6; // Pixels that a click may move.

/**
 * What it draws is `{ plane, things, paths, specks, regions }`, of which the last three are optional.
 * A thing is `{ key, name, x, y, tone, chosen }`, and may have `heading`, `ellipse`, `trail`,
 * `silent` and `alerts`. Places are `[x, y]` in the plane's own units.
 */
export class Scene {
  #backdrop;
  #canvas = el("canvas.overlay");
  #tip = el("span.tip", { hidden: true });
  #content = null;
  #marked;
  #outline = null; // `{ corners, finish }` while a region is being drawn.
  #hint = el("span");
  #finish = button("Finish", () => this.#endOutline(true), "button.primary");
  #undo = button("Undo", () => this.#changeOutline((corners) => corners.pop()));
  #bar = el(
    "div.tools.outlining",
    { hidden: true },
    this.#hint,
    this.#undo,
    button("Cancel", () => this.#endOutline(false)),
    this.#finish,
  );

  /** It is a map if `plane` is in degrees. `open(key)`, if given, is called for a click on a thing. */
  constructor(signal, plane, open) {
    this.isMap = plane.unit === "degrees" && canDrawMaps();
    const Backdrop = this.isMap ? MapBackdrop : AxesBackdrop;
    const { element, surface, tools } = (this.#backdrop = new Backdrop(signal, () =>
      this.#paint(),
    ));
    [this.element, this.tools] = [element, [tools, button("Show all", () => this.#fit(), "link")]];
    element.append(this.#canvas, this.#tip, this.#bar);
    let pressed = null;
    const press = (event) => (pressed = event.button === 0 && event.isPrimary && event);
    const release = (event) => {
      const clicked = pressed && Math.hypot(event.x - pressed.x, event.y - pressed.y) < STILL;
      pressed = null;
      if (!clicked) return;
      if (this.#outline) return this.#addCorner(event);
      const thing = this.#nearest(event);
      if (thing && open) open(thing.key);
      else this.mark(thing?.key);
    };
    surface.addEventListener("pointerdown", press);
    addEventListener("pointerup", release, { signal });
    surface.addEventListener("pointermove", (event) =>
      this.mark(this.#outline || event.buttons ? undefined : this.#nearest(event)?.key),
    );
    surface.addEventListener(
      "pointerleave",
      (event) => event.pointerType === "touch" || this.mark(),
    );
    addEventListener("keydown", ({ key }) => key === "Escape" && this.#endOutline(false), {
      signal,
    });
  }

  /** `absence` is what to say if there is nothing to draw. */
  async draw(content, absence) {
    this.#content = { paths: [], specks: [], regions: [], ...content };
    await this.#backdrop.frame(boundsOf(this.#content), content.plane, absence);
    this.#paint();
  }

  /** Names the thing with this key; with no key, none. */
  mark(key) {
    this.#marked = key;
    const thing =
      key !== undefined && this.#content?.things.find((each) => each.key === key && each.inside);
    this.#tip.hidden = !thing;
    this.element.classList.toggle("pointing", Boolean(thing));
    if (!thing) return;
    const notes = [thing.silent && "silent", ...(thing.alerts ?? [])].filter(Boolean);
    this.#tip.textContent = [thing.name, ...notes].join(" · ");
    this.#tip.classList.toggle("leftward", thing.left > this.element.clientWidth / 2);
    Object.assign(this.#tip.style, { left: `${thing.left}px`, top: `${thing.top}px` });
  }

  /**
   * Lets the user click the corners of a polygon. At Finish, `use(corners)` is called; the outline
   * stays, to be mended, unless that resolves to true.
   */
  outline(use) {
    this.#outline = { corners: [], use };
    this.#backdrop.hold?.();
    this.element.scrollIntoView({ block: "nearest" });
    this.#changeOutline(() => {});
  }

  #fit() {
    this.#backdrop.fit();
    if (this.#content) this.draw(this.#content, "Waiting for rows");
  }

  #addCorner(event) {
    const view = this.#backdrop.view();
    const { left, top } = this.element.getBoundingClientRect();
    const place = view?.fromPixel(event.clientX - left, event.clientY - top);
    // The second click of a double click adds nothing.
    const isNew = (corners) => place && String(corners.at(-1)) !== String(place);
    this.#changeOutline((corners) => isNew(corners) && corners.push(place));
  }

  #changeOutline(change) {
    const corners = this.#outline?.corners;
    if (corners) change(corners);
    this.#bar.hidden = !corners;
    this.element.classList.toggle("drawing", Boolean(corners));
    [this.#undo.disabled, this.#finish.disabled] = [!corners?.length, !(corners?.length > 2)];
    setText(this.#hint, "Click each corner");
    this.#paint();
  }

  async #endOutline(keep) {
    if (!this.#outline || document.querySelector("dialog")) return;
    if (keep && !(await this.#outline.use(this.#outline.corners))) return;
    this.#outline = null;
    this.#changeOutline();
  }

  #paint() {
    const [canvas, ratio, view] = [this.#canvas, devicePixelRatio, this.#backdrop.view()];
    const { clientWidth: width, clientHeight: height } = this.element;
    [canvas.width, canvas.height] = [width * ratio, height * ratio]; // This also clears it.
    if (!view || !this.#content) return (this.#tip.hidden = true);
    const pen = canvas.getContext("2d");
    pen.scale(ratio, ratio);
    pen.font = `11px ${getComputedStyle(this.element).fontFamily}`;
    this.#backdrop.underlay?.(pen, view);
    paint(pen, view, { ...this.#content, outline: this.#outline?.corners });
    this.mark(this.#marked);
  }

  #nearest({ clientX, clientY, pointerType }) {
    const box = this.element.getBoundingClientRect();
    let [best, least] = [null, REACH[pointerType] ?? REACH.mouse];
    for (const thing of this.#content?.things ?? []) {
      const gap = Math.hypot(thing.left + box.left - clientX, thing.top + box.top - clientY);
      if (thing.inside && thing.chosen && gap < least) [best, least] = [thing, gap];
    }
    return best;
  }
}

/** Returns `{ x: [low, high], y }` about the things and paths, or else the regions; or null. */
function boundsOf({ things, paths, regions, plane }) {
  let places = [...things.map(({ x, y }) => [x, y]), ...paths.flatMap(({ places }) => places)];
  if (!places.length) places = regions.flatMap(({ rings }) => rings.flat());
  places = places.filter(([x, y]) => Number.isFinite(x + y));
  if (!places.length) return null;
  const ends = (read) =>
    places.reduce(
      ([low, high], place) => [Math.min(low, read(place)), Math.max(high, read(place))],
      [Infinity, -Infinity],
    );
  const spans = [ends(([x]) => x)];
  // Things on both sides of the 180th meridian are closer round the back.
  if (plane.unit === "degrees" && canDrawMaps()) spans.push(ends(([x]) => (x + 720) % 360));
  const [x] = spans.sort((a, b) => Math.round(a[1] - a[0]) - Math.round(b[1] - b[0]));
  return { x, y: ends(([, y]) => y) };
}
