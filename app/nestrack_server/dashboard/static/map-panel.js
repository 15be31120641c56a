// The card with a scene, and what the pages of one target and of several put in it.

import { askForRegion } from "./alert-forms.js";
import { client } from "./connection.js";
import { button, card, el } from "./dom.js";
import * as geometry from "./geometry.js";
import { hasTruth, truthOf } from "./history.js";
import { absenceOf, smoothedRows, swatch } from "./panels.js";
import { Scene } from "./scene.js";
import { toneOf, trailsOf } from "./targets-figures.js";

export const TONES = { ok: "estimate", recovered: "recovered", outlier: "outlier", lost: "lost" };

/**
 * Returns a scene and its card. `page` is `{ session, signal, onChanged }`, and `plane()` gives the
 * states on show.
 */
export function sceneCard(page, plane, { title, legend, tools, open }) {
  const scene = new Scene(page.signal, plane(), open);
  const outline = () => scene.outline((corners) => askForRegion(page, plane(), corners));
  const draw = !client.readOnly && plane().unit && button("Draw a region", outline, "link");
  const element = card(
    scene.isMap ? "Map" : title,
    [!scene.isMap && tools, scene.tools, draw],
    scene.element,
    el("div.legend", {}, legend),
  );
  return { scene, element };
}

const placeIn =
  ({ x, y }) =>
  ({ mean, t }) => [x === "t" ? t : mean[x], y === "t" ? t : mean[y]];

/** Returns an estimate as a thing in a scene. */
export function thingOf(estimate, plane, trail, correlation) {
  const [x, y] = placeIn(plane)(estimate);
  const heading = geometry.headingOf(estimate, plane, trail);
  const ellipse = geometry.ellipseOf(estimate, plane, correlation);
  return { x, y, heading, ellipse, tone: TONES[estimate.status], chosen: true };
}

/** One target's track, with its cloud, its forecast and the smoothed track. */
export function trackMapPanel(page, plane) {
  const legend = [
    swatch("estimate", "estimate"),
    swatch("band", "95% ellipse"),
    swatch("cloud", "particles"),
    swatch("region", "region"),
  ];
  const { scene, element } = sceneCard(page, () => plane, { title: "Track", legend });
  element.classList.add("track");
  const [{ x, y }, placeOf] = [plane, placeIn(plane)];
  function update(live) {
    const { history, cloud, info, key, forecast, alerts } = live;
    const content = { plane, things: [], paths: [], regions: geometry.regionsIn(info, plane) };
    if (!history.latest) return scene.draw(content, absenceOf(live));
    const { points, latest } = history;
    const places = [...points, latest].map(placeOf);
    const truth = points.filter(hasTruth(x)).map((point) => [truthOf(point, x), truthOf(point, y)]);
    const [xs, ys] = [cloud?.particles[x] ?? [], cloud?.particles[y] ?? []];
    const ahead = forecast?.value?.length ? forecast.value : null;
    content.paths = [
      { places: truth, tone: "truth" },
      { places, tone: "estimate" },
      { places: smoothedRows(live).map(placeOf), tone: "smoothed" },
    ];
    if (ahead) {
      const [places, ellipse] = [
        [latest, ...ahead].map(placeOf),
        geometry.ellipseOf(ahead.at(-1), plane),
      ];
      content.paths.push({ places, ellipse, tone: "forecast", dashed: true });
    }
    const thing = thingOf(latest, plane, places, geometry.sampleCorrelation(xs, ys));
    const name = latest.label ?? key ?? info.id;
    content.things = [{ ...thing, key: "", name, ...alerts.marksOf(key) }];
    content.specks = xs.map((value, place) => [value, ys[place]]);
    return scene.draw(content);
  }
  return { element, update };
}

/** The tracks of several targets. `locate` puts a detection on the plane, if it can. */
export function targetsMapPanel(page, plane, locate) {
  const legend = [swatch("cloud", "detections"), swatch("region", "region")];
  const { scene, element } = sceneCard(page, () => plane, { title: "Targets", legend });
  element.classList.add("targets");
  function update(live) {
    const { history, detections, info, alerts } = live;
    const trails = Map.groupBy(
      trailsOf(live).points.flatMap(({ tracks }) => tracks),
      ({ id }) => id,
    );
    const things = (history.latest?.tracks ?? []).map((track) => {
      const { id } = track;
      const trail = trails.get(id)?.map(placeIn(plane));
      const thing = thingOf(track, plane, trail, geometry.correlationOf(track, info.states, plane));
      return {
        ...thing,
        key: id,
        name: String(id),
        tone: toneOf(id),
        trail,
        ...alerts.marksOf(id),
      };
    });
    const specks = detections.map(({ z }) => locate(z)).filter(Boolean);
    const regions = geometry.regionsIn(info, plane);
    return scene.draw(
      { plane, things, specks, regions },
      history.latest ? "No tracks" : absenceOf(live),
    );
  }
  return { element, update };
}
