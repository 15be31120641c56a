// The backdrop of a scene in longitude and latitude: MapLibre, with raster tiles if they are wanted.

import { colour } from "./chart.js";
import { button, el, setText } from "./dom.js";
import { tiles } from "./server.js";

const TILES_KEY = "nestrack-tiles";
const WORLD = 512; // Pixels round the equator at zoom 0.
const EQUATOR = 40_075_017; // Metres.
const LAST_LATITUDE = 85.05; // Of the Web Mercator projection.
const CLOSEST_FIT = 17;
const PADDING = 44;
const EMPTY_STYLE = { version: 8, id: "empty", sources: {}, layers: [] };
const DEGREE = Math.PI / 180;

const clamp = (lat) => Math.min(Math.max(lat, -LAST_LATITUDE), LAST_LATITUDE);
const mercator = (lat) => Math.atanh(Math.sin(clamp(lat) * DEGREE)) / DEGREE;
const near = (lon, other) => lon + 360 * Math.round((other - lon) / 360);

let hasWebGl;
export function canDrawMaps() {
  hasWebGl ??= Boolean(document.createElement("canvas").getContext("webgl2"));
  return hasWebGl;
}

let library;
/** Plotly bundles MapLibre but doesn't export it, so its class is taken from a map that Plotly makes. */
function mapClass() {
  return (library ??= (async () => {
    const plot = document.body.appendChild(el("div.offstage"));
    try {
      const layout = { width: 20, height: 20, map: { style: EMPTY_STYLE } };
      await Plotly.newPlot(plot, [{ type: "scattermap", lon: [], lat: [] }], layout);
      return plot._fullLayout.map._subplot.map.constructor;
    } finally {
      Plotly.purge(plot);
      plot.remove();
    }
  })());
}

export class MapBackdrop {
  surface = el("div.surface");
  #message = el("p.placeholder", {}, "Loading");
  #credit = el("small.credit");
  #zoom = el(
    "div.zoom",
    {},
    Object.entries({ "Zoom in": 1, "Zoom out": -1 }).map(([ariaLabel, step]) =>
      Object.assign(
        button(step > 0 ? "+" : "−", () => this.#zoomBy(step)),
        { ariaLabel },
      ),
    ),
  );
  element = el("div.chart.map", {}, this.surface, this.#message, this.#credit, this.#zoom);
  #wanted = el("input", { type: "checkbox", onchange: () => this.#showTiles(true) });
  tools = tiles ? el("label.toggle", {}, this.#wanted, tiles.name) : [];
  #map;
  #moved;
  #ready;
  #following = true; // Until the user moves the map.
  #bounds = null;
  #fitted = false;
  #tilesFail = false;

  /** `moved` is called whenever places come to lie at other pixels. */
  constructor(signal, moved) {
    this.#moved = moved;
    const chosen = localStorage.getItem(`${TILES_KEY} ${tiles?.url}`);
    this.#wanted.checked = Boolean(tiles) && (chosen ? chosen === "true" : tiles.shown);
    this.#ready = this.#open(signal, moved).catch((error) =>
      setText(this.#message, `This browser can't draw the map: ${error.message}`),
    );
  }

  async #open(signal, moved) {
    const MapLibre = await mapClass();
    if (signal.aborted) return;
    const map = new MapLibre({
      container: this.surface,
      style: EMPTY_STYLE,
      attributionControl: false,
      dragRotate: false,
      touchPitch: false,
      doubleClickZoom: false,
      maxPitch: 0,
    });
    map.touchZoomRotate.disableRotation();
    map.keyboard.disableRotation();
    signal.addEventListener("abort", () => map.remove());
    map.on("movestart", ({ originalEvent }) => originalEvent && this.hold());
    map.on("wheel", () => this.hold());
    map.on("move", moved);
    const resized = new ResizeObserver(() => {
      this.#fitted = false;
      this.#map?.resize();
      this.#follow();
    });
    resized.observe(this.element);
    signal.addEventListener("abort", () => resized.disconnect());
    const report = (failed) => {
      if (this.#tilesFail === failed) return;
      this.#tilesFail = failed;
      this.#showCredit();
      moved();
    };
    map.on("error", ({ sourceId }) => sourceId && report(true));
    map.on("sourcedata", ({ tile }) => tile?.state === "loaded" && report(false));
    await map.once("load");
    this.#map = map.resize();
  }

  /** Stops following the things, so that the map stays where it is. */
  hold() {
    this.#following = false;
  }

  fit() {
    [this.#following, this.#fitted] = [true, false];
  }

  #zoomBy(step) {
    this.hold();
    this.#map?.zoomTo(this.#map.getZoom() + step, { duration: 150 });
  }

  #showTiles(remember) {
    const [map, { checked }] = [this.#map, this.#wanted];
    if (remember) localStorage.setItem(`${TILES_KEY} ${tiles.url}`, checked);
    if (!map || checked === Boolean(map.getLayer("tiles"))) return;
    if (checked) {
      map.addSource("tiles", { type: "raster", tiles: [tiles.url], tileSize: 256, maxzoom: 19 });
      const paint = { "raster-opacity": 0.7, "raster-fade-duration": 0 };
      map.addLayer({ id: "tiles", type: "raster", source: "tiles", paint });
    } else map.removeLayer("tiles").removeSource("tiles");
    this.#tilesFail = false;
    this.#showCredit();
    this.#moved();
  }

  #showCredit() {
    const { credit, terms } = tiles;
    const link = credit ? el("a", { href: terms, target: "_blank" }, credit) : "";
    const content = this.#tilesFail ? "The tiles can't be loaded" : link;
    this.#credit.replaceChildren(...(this.#wanted.checked && content ? [content] : []));
  }

  async frame(bounds, plane, absence) {
    await this.#ready;
    if (!this.view()) return;
    setText(this.#message, bounds ? "" : absence);
    this.#bounds = bounds;
    this.#follow();
    this.#showTiles(false); // Only now, so that no tiles of another place are fetched.
  }

  /** While following, it moves only when something is about to leave the view, or all is far off. */
  #follow() {
    const [bounds, view] = [this.#bounds, this.view()];
    if (!bounds || !view || !this.#following) return;
    const corners = [0, 1].map((end) => [bounds.x[end], clamp(bounds.y[end])]);
    const [{ right, bottom }, edge] = [view.box, PADDING / 4];
    const inside = ([left, top]) =>
      left > edge && left < right - edge && top > edge && top < bottom - edge;
    const padding = Math.min(PADDING, right / 4, bottom / 4);
    const camera = this.#map.cameraForBounds(corners, { padding, maxZoom: CLOSEST_FIT });
    const isClose = camera?.zoom < this.#map.getZoom() + 1.5;
    if (!camera || (this.#fitted && isClose && view.toPixels(corners, true).every(inside))) return;
    this.#fitted = true;
    this.#map.jumpTo(camera);
  }

  /** Returns the `box` in view, and the conversions between places and pixels; or null. */
  view() {
    const { clientWidth: right, clientHeight: bottom } = this.element;
    if (!this.#map || !right) return null;
    const [{ lng, lat }, zoom] = [this.#map.getCenter(), this.#map.getZoom()];
    const [scale, middle] = [(WORLD * 2 ** zoom) / 360, mercator(lat)];
    this.element.dataset.view = [lng, lat, zoom];
    const at = (x, y) => [
      right / 2 + scale * (x - lng),
      bottom / 2 - scale * (mercator(y) - middle),
    ];
    return {
      box: { left: 0, top: 0, right, bottom },
      metresPerPixel: (EQUATOR * Math.cos(lat * DEGREE)) / (360 * scale),
      toPixel: (x, y) => at(near(x, lng), y),
      /** A path goes the short way from each place to the next; a ring, as it is written. */
      toPixels(places, isRing) {
        let last = lng;
        const shift = places.length && near(places[0][0], lng) - places[0][0];
        return places.map(([x, y]) => at(isRing ? x + shift : (last = near(x, last)), y));
      },
      fromPixel: (left, top) => [
        lng + (left - right / 2) / scale,
        Math.atan(Math.sinh((middle - (top - bottom / 2) / scale) * DEGREE)) / DEGREE,
      ],
    };
  }

  /** Paints a scale bar; and where there are no tiles, meridians and parallels. */
  underlay(pen, view) {
    const { right, bottom } = view.box;
    [pen.fillStyle, pen.strokeStyle, pen.lineWidth] = [colour("muted"), colour("line"), 1];
    if (!this.#wanted.checked || this.#tilesFail) paintGraticule(pen, view);
    const metres = roundDown(110 * view.metresPerPixel);
    const length = metres / view.metresPerPixel;
    pen.fillStyle = colour("ink");
    pen.fillRect(right - 12 - length, bottom - 26, length, 2);
    const label = metres < 1000 ? `${metres} m` : `${metres / 1000} km`;
    pen.fillText(label, right - 12 - pen.measureText(label).width, bottom - 31);
  }
}

/** Returns the greatest of 1, 2 and 5 times a power of ten that is at most `x`. */
function roundDown(x) {
  const power = Math.floor(Math.log10(x));
  return [5, 2, 1].map((digit) => Number(`${digit}e${power}`)).find((step) => step <= x) ?? x;
}

function paintGraticule(pen, { box: { right, bottom }, fromPixel, toPixel }) {
  const [[west, north], [east, south]] = [fromPixel(0, 0), fromPixel(right, bottom)];
  const ticks = (low, high, pixels) => {
    const step = roundDown(((high - low) * 200) / pixels);
    const first = Math.ceil(low / step);
    return Array.from(
      { length: Math.floor(high / step) - first + 1 },
      (_, n) => (first + n) * step,
    );
  };
  const label = (degrees, sides) =>
    `${Number(Math.abs(degrees).toFixed(7))}°${sides[+(degrees < 0)]}`;
  pen.beginPath();
  for (const lon of ticks(west, east, right)) {
    const left = ((lon - west) / (east - west)) * right;
    pen.moveTo(left, 0);
    pen.lineTo(left, bottom);
    if (left > 60) pen.fillText(label(near(lon, 0), "EW"), left + 3, bottom - 5);
  }
  for (const lat of ticks(south, north, bottom)) {
    const [, top] = toPixel(west, lat);
    pen.moveTo(0, top);
    pen.lineTo(right, top);
    pen.fillText(label(lat, "NS"), 4, top - 3);
  }
  pen.stroke();
}
