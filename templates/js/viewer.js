// This module shows three linked slices, the cortex, or both. It shows a still picture until NiiVue
// and WebGL2 are ready.

import { Cortex } from "./cortex.js";
import { byId, el, payload, setOptions } from "./dom.js";
import { mapImage, underlayImage } from "./volumes.js";
import { structureText } from "./wording.js";

const RAMPS = payload("palette").colours;
const [IN_A_GRID, IN_A_ROW] = [2, 3]; // NiiVue's layouts of three slices

export function colourRamp(name, low, high, reversed = false) {
  const stops = RAMPS[name].map((rgb) => `rgb(${rgb})`).join(",");
  const ramp = el("i", {
    style: `background:linear-gradient(to ${reversed ? "left" : "right"},${stops})`,
  });
  return [el("span", {}, String(low)), ramp, el("span", {}, String(high))];
}

function loadNiivue() {
  document.head.append(el("script", {}, byId("niivue").textContent));
  const viewer = new window.niivue.Niivue({
    backColor: [0, 0, 0, 1],
    crosshairColor: [0.45, 1, 0.85, 0.8],
    crosshairWidth: 0.25,
    crosshairGap: 6,
    fontColor: [1, 1, 1, 1],
    showAllOrientationMarkers: true,
    multiplanarLayout: IN_A_ROW,
    multiplanarPadPixels: 14,
    multiplanarShowRender: 0, // never
    dragMode: 8, // dragging moves the crosshair
    dragAndDropEnabled: false,
    scrollRequiresFocus: true,
    viewModeHotKey: "",
    clipPlaneHotKey: "",
    loadingText: "",
    logLevel: "error",
  });
  for (const [name, stops] of Object.entries(RAMPS)) {
    const [R, G, B] = [0, 1, 2].map((channel) => [0, ...stops.map((rgb) => rgb[channel])]);
    viewer.addColormap(name, { R, G, B, A: [0, 255, 255, 255], I: [0, 1, 128, 255] });
  }
  return viewer;
}

export class Viewer {
  constructor() {
    this.queue = Promise.resolve();
    this.onThreshold = () => {};
    byId("threshold").addEventListener("input", () => this.repaint());
    byId("overlay").addEventListener("change", () => this.repaint());
    byId("layer").addEventListener("change", () => this.schedule(null));
  }

  /**
   * Show a view, which has a still picture, its space, and layers and places by title. A place is
   * x, y and z in mm. On a surface it is { structure, vertex, mm }, and may say where slices lie.
   */
  show(view) {
    this.view = view;
    const hasCortex = view.space.hemispheres?.length > 0;
    const alt = hasCortex ? "on the inflated cortex" : "in slices through its peak";
    Object.assign(byId("still"), { src: view.picture, alt: `The map, ${alt}` });
    byId("cortex").hidden = byId("cortex-hint").hidden = !hasCortex;
    byId("through-peak").hidden = hasCortex;
    byId("volume").hidden = !view.space.mask;
    setOptions(
      byId("layer"),
      Object.keys(view.layers).map((title) => [title, title]),
    );
    byId("layer").hidden = Object.keys(view.layers).length < 2;
    const buttons = Object.entries(view.places).map(([title, place]) => {
      const button = el("button", { type: "button" }, title);
      button.addEventListener("click", () => this.moveTo(place, true));
      return button;
    });
    byId("places").replaceChildren(...buttons);
    this.schedule(Object.values(view.places)[0]);
  }

  /** Load one view at a time, and skip those that the reader has already stepped past. */
  schedule(place) {
    const request = { view: this.view, place };
    this.latest = request;
    const layer = this.layer;
    const slider = byId("threshold");
    Object.assign(slider, { max: layer.top, step: layer.levels ? layer.top / 20 : 0.1 });
    slider.value = layer.cut;
    byId("viewer").dataset.state = "loading";
    this.queue = this.queue.then(async () => {
      if (request === this.latest && (await this.start())) await this.load(request, layer);
      if (request === this.latest) byId("viewer").dataset.state = this.niivue ? "ready" : "still";
    });
  }

  get layer() {
    return this.view.layers[byId("layer").value];
  }

  async start() {
    if (this.niivue === undefined) {
      await new Promise((painted) => requestAnimationFrame(() => setTimeout(painted)));
      this.niivue = null;
      if (el("canvas").getContext("webgl2") && window.DecompressionStream) {
        const niivue = loadNiivue();
        await niivue.attachToCanvas(byId("slices"), false);
        niivue.onLocationChange = (location) => this.tellPosition(location);
        this.niivue = niivue;
      }
      byId("no-webgl").hidden = Boolean(this.niivue);
      byId("controls").hidden = !this.niivue;
    }
    return this.niivue;
  }

  async load({ view, place }, layer) {
    const levels = layer.levels ?? payload("palette").levels;
    if (view.space.mask) await this.loadSlices(view, layer, levels);
    if (view.space.hemispheres?.length) {
      this.cortex ??= await Cortex.attached((at, value) => this.tell(at, value));
      await this.cortex.load(view.space, layer, levels);
    } else this.cortex?.unmark();
    this.loaded = view.space;
    this.repaint();
    if (place) this.moveTo(place);
    else if (this.cortex?.marked) this.cortex.tell();
    else if (view.space.mask) this.niivue.createOnLocationChange();
    byId("viewer").classList.add("live");
  }

  async loadSlices(view, layer, levels) {
    const { niivue } = this;
    const open = (url, options) => window.niivue.NVImage.loadFromUrl({ url, ...options });
    const map = await open(await mapImage(view.space, layer.codes, levels), { name: "map.nii" });
    map.setColormap(layer.levels ? "scale" : "positive");
    Object.assign(map, { colormapNegative: layer.twoSided ? "negative" : "", colormapType: 0 });
    if (view.space !== this.space) {
      const options = { name: "underlay.nii", cal_min: 0, cal_max: 255 };
      this.underlay = await open(await underlayImage(view.space), options);
      this.space = view.space;
      niivue.opts.isOrientationTextVisible = view.space.sidesKnown;
      // One slice has only one view worth showing. NiiVue numbers them axial, coronal, sagittal.
      const flat = this.underlay.dimsRAS.slice(1, 4).indexOf(1);
      niivue.opts.sliceType = flat < 0 ? niivue.sliceTypeMultiplanar : 2 - flat;
      niivue.opts.multiplanarLayout = view.space.hemispheres?.length ? IN_A_GRID : IN_A_ROW;
    }
    niivue.volumes = [this.underlay, map];
    niivue.back = this.underlay;
    niivue.overlays = [map];
  }

  repaint() {
    if (!this.loaded) return;
    const { top, levels, twoSided } = this.layer;
    const cut = Number(byId("threshold").value);
    const [low, high] = [Math.max(cut, 1e-6), Math.max(top, cut * 1.01)];
    const [isShown, ramp] = [byId("overlay").checked, levels ? "scale" : "positive"];
    if (this.loaded.mask) {
      const range = { cal_min: low, cal_max: high, opacity: Number(isShown) };
      Object.assign(this.niivue.volumes[1], range);
      this.niivue.updateGLVolume();
    }
    if (this.loaded.hemispheres?.length) {
      this.cortex.paint({ cut: isShown ? low : Infinity, top: high, twoSided: !!twoSided, ramp });
    }
    byId("threshold-value").value = levels ? cut.toPrecision(2) : cut.toFixed(1);
    const positive = colourRamp(ramp, cut, top);
    const negative = twoSided ? colourRamp("negative", `−${top}`, "", true).slice(0, 2) : [];
    if (twoSided) positive[0].prepend("±");
    byId("colour-bar").replaceChildren(...negative, ...positive);
    if (!levels) this.onThreshold(cut);
  }

  goTo(place) {
    byId("viewer").scrollIntoView({ block: "nearest" });
    this.moveTo(place, true);
  }

  moveTo(place, mayTurn = false) {
    if (this.loaded !== this.view.space) return;
    if (place.vertex == null) return this.moveSlices(place.mm ?? place);
    if (place.slices) this.moveSlices(place.slices);
    this.cortex.moveTo(place, mayTurn);
  }

  moveSlices(mm) {
    this.niivue.scene.crosshairPos = this.niivue.mm2frac(mm, 0, true);
    this.niivue.drawScene();
    this.niivue.createOnLocationChange();
  }

  tellPosition({ mm, values }) {
    this.cortex?.unmark();
    this.tell({ mm }, values[1]?.value);
  }

  tell({ structure, vertex, mm }, value) {
    const [x, y, z] = Array.from(mm, Math.round);
    const digits = this.layer.levels ? 2 : 1;
    byId("position").value = [
      structure && `${structureText(structure)}${vertex === null ? "" : `, vertex ${vertex}`}`,
      `x ${x}, y ${y}, z ${z} mm`,
      Number.isNaN(value) ? "no data" : `value ${value?.toFixed(digits)}`,
    ]
      .filter(Boolean)
      .join(" · ");
  }
}
