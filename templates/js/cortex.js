// This module shows each inflated hemisphere from both sides, in NiiVue. Dragging turns all views
// together, and a click picks a vertex.

import { byId, el, payload } from "./dom.js";
import { axesAt, dot, nearestVertex, normalAt, pointAt, seenAt, unpackMesh } from "./meshes.js";
import { inflate } from "./volumes.js";

const FILLED = 0.94; // a hemisphere takes this share of its view
const RADIANS_PER_PIXEL = 0.01;
const CLICK_PIXELS = 4; // a pointer that moves further than this is dragging
const WELL_SEEN = 0.35; // the cosine between the surface's normal and the line of sight
const HIDDEN_MM = 5; // a vertex is hidden if the surface in front of it is this much nearer

// A vertex's colour carries its value (red and green), its grey level (blue) and whether it has
// data (alpha). The threshold is applied to each pixel, so that its outline cuts through triangles.
const CORTEX_SHADER = `#version 300 es
precision highp float;
uniform float opacity, range, cut, top, ambient, twoSided;
uniform vec3 ramps[6], noData, light;
in vec4 vClr;
in vec3 vN;
out vec4 colour;
void main() {
  float value = (dot(vClr.rg, vec2(65280.0, 255.0)) - 32768.0) / 32767.0 * range / max(vClr.a, 0.5);
  vec3 normal = normalize(vN.z < 0.0 ? -vN : vN);
  float lit = ambient + (1.0 - ambient) * max(dot(normal, light), 0.0);
  float size = twoSided > 0.5 ? abs(value) : value;
  float place = clamp(2.0 * (size - cut) / (top - cut), 0.0, 1.999);
  int low = int(place) + (value < 0.0 ? 3 : 0);
  vec3 map = mix(ramps[low], ramps[low + 1], fract(place)) * (0.5 + 0.5 * lit);
  float shown = clamp((size - cut) / max(fwidth(value), 1e-6) + 0.5, 0.0, 1.0);
  colour = vec4(vClr.a < 0.5 ? noData * lit : mix(vClr.bbb * lit, map, shown), opacity);
}`;

const columnMajor = (rows) => [
  ...[0, 1, 2].flatMap((c) => [...rows.map((r) => r[c]), 0]),
  0,
  0,
  0,
  1,
];

export class Cortex {
  /** onPick(place, value) is called when a vertex is marked. The value is NaN without data. */
  static async attached(onPick) {
    const cortex = new Cortex();
    const niivue = new window.niivue.Niivue({ interactive: false, logLevel: "error" });
    // NiiVue's own scene has one camera, and this one has a camera for each view.
    niivue.drawScene = () => cortex.draw();
    await niivue.attachToCanvas(byId("hemispheres"), true);
    const shader = niivue.setCustomMeshShader(CORTEX_SHADER, "cortex");
    return Object.assign(cortex, { niivue, shader, onPick });
  }

  constructor() {
    Object.assign(this, { meshes: new Map(), halves: [], turn: 0, tilt: 0 });
    const canvas = byId("hemispheres");
    let drag = null;
    canvas.addEventListener("pointerdown", ({ offsetX: x, offsetY: y, pointerId }) => {
      drag = { x, y, turn: this.turn, tilt: this.tilt, view: this.viewAt(x, y) };
      canvas.setPointerCapture(pointerId);
    });
    canvas.addEventListener("pointermove", ({ offsetX: x, offsetY: y }) => {
      if (!drag?.view) return;
      drag.hasMoved ||= Math.hypot(x - drag.x, y - drag.y) > CLICK_PIXELS;
      if (!drag.hasMoved) return;
      const turn = drag.turn - drag.view.side * (x - drag.x) * RADIANS_PER_PIXEL;
      this.turnTo(turn, drag.tilt + (y - drag.y) * RADIANS_PER_PIXEL);
    });
    canvas.addEventListener("pointerup", () => {
      if (drag?.view && !drag.hasMoved) this.pick(drag.view, drag.x, drag.y);
      drag = null;
    });
    canvas.addEventListener("pointercancel", () => {
      drag = null;
    });
    byId("upright").addEventListener("click", () => this.turnTo(0, 0));
  }

  async meshNamed(name) {
    if (!this.meshes.has(name)) {
      const mesh = await unpackMesh(name);
      const white = new Uint8Array([255, 255, 255, 255]);
      const { NVMesh } = window.niivue;
      mesh.drawn = new NVMesh(mesh.inflated, mesh.faces, name, white, 1, true, this.niivue.gl);
      mesh.drawn.meshShaderIndex = this.shader;
      this.meshes.set(name, mesh);
    }
    return this.meshes.get(name);
  }

  async load(space, layer, levels) {
    const halves = [];
    for (const [i, { name, mesh, mask }] of space.hemispheres.entries()) {
      const [inside, codes] = await Promise.all([inflate(mask), inflate(layer.cortex[i])]);
      let next = 0;
      const values = Float32Array.from(inside, (has) => (has ? levels[codes[next++]] : NaN));
      halves.push({ name, values, mesh: await this.meshNamed(mesh) });
    }
    if (space !== this.space) this.marked = null;
    Object.assign(this, { space, halves, range: levels.at(-1) });
  }

  /** Give a hemisphere's values to its mesh, unless it has them already. */
  fill({ mesh, values }) {
    if (mesh.values === values) return;
    const colours = new Uint8Array(4 * values.length);
    for (let i = 0; i < values.length; i++) {
      const code = Math.round(32768 + (32767 * (values[i] || 0)) / this.range);
      colours[4 * i] = code >> 8;
      colours[4 * i + 1] = code & 255;
      colours[4 * i + 2] = mesh.grey[i];
      colours[4 * i + 3] = Number.isNaN(values[i]) ? 0 : 255;
    }
    mesh.values = values;
    mesh.drawn.rgba255 = colours;
    mesh.drawn.updateMesh(this.niivue.gl);
  }

  /** Set the thresholds and colours. A cut of Infinity hides the map. */
  paint({ cut, top, twoSided, ramp }) {
    const [{ gl, meshShaders }, { look }] = [this.niivue, this.space];
    const { shader } = meshShaders[this.shader];
    const { colours } = payload("palette");
    const shares = (bytes) => bytes.flat().map((byte) => byte / 255);
    const at = (name) => gl.getUniformLocation(shader.program, name);
    const limits = Number.isFinite(cut) ? { cut, top } : { cut: 1e9, top: 2e9 };
    const numbers = { ...limits, twoSided: Number(twoSided), range: this.range };
    shader.use(gl);
    for (const [name, value] of Object.entries(numbers)) gl.uniform1f(at(name), value);
    gl.uniform1f(at("ambient"), look.ambient);
    gl.uniform3fv(at("light"), look.light);
    gl.uniform3fv(at("noData"), shares(look.noData));
    gl.uniform3fv(at("ramps"), shares([...colours[ramp], ...colours.negative]));
    this.draw();
  }

  /** Return the views. Each has its centre and size in CSS pixels, and its pixels per mm. */
  views() {
    const { clientWidth, clientHeight } = byId("hemispheres");
    const rows = this.halves.length;
    const reach = (axis) => Math.max(...this.halves.map(({ mesh }) => mesh.reach[axis]));
    const size = Math.min(clientWidth / 4 / reach(1), clientHeight / 2 / rows / reach(2));
    const [width, height] = [2 * size * reach(1), 2 * size * reach(2)];
    return this.halves.flatMap((half, number) =>
      [0, 1].map((isMedial) => {
        const side = (half.name === "CORTEX_LEFT") === Boolean(isMedial) ? 1 : -1;
        const [row, column] = rows === 2 ? [isMedial, number] : [0, isMedial];
        const x = clientWidth / 2 + (column - 0.5) * width;
        const y = clientHeight / 2 + (row - (rows - 1) / 2) * height;
        const axes = axesAt((side > 0 ? 0 : Math.PI) + side * this.turn, this.tilt);
        // A hemisphere is longer than it is tall, so it must shrink to fit when it is tilted.
        const tallness = Math.hypot(...axes[1].map((share, axis) => share * reach(axis)));
        const scale = FILLED * size * Math.min(1, reach(2) / tallness);
        return { half, isMedial, side, x, y, width, height, scale, axes };
      }),
    );
  }

  viewAt(x, y) {
    const holds = (view) =>
      Math.abs(x - view.x) <= view.width / 2 && Math.abs(y - view.y) <= view.height / 2;
    return this.views().find(holds);
  }

  draw() {
    const { clientWidth: width, clientHeight: height } = byId("hemispheres");
    if (!this.halves.length || !width) return;
    const { gl } = this.niivue;
    gl.viewport(0, 0, gl.canvas.width, gl.canvas.height);
    gl.clearColor(0, 0, 0, 1);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    const views = this.views();
    for (const { half, x, y, scale, axes } of views) {
      const factors = [(2 * scale) / width, (2 * scale) / height, -0.3 / half.mesh.reach[1]];
      const camera = columnMajor(axes.map((axis, i) => axis.map((share) => share * factors[i])));
      camera.splice(12, 2, (2 * x) / width - 1, 1 - (2 * y) / height);
      this.fill(half);
      this.niivue.meshes = [half.mesh.drawn];
      this.niivue.drawMesh3D(true, 1, camera, columnMajor(axes), columnMajor(axes));
    }
    const signs = views.flatMap((view) => [this.letter(view), this.ring(view)]);
    byId("signs").replaceChildren(...signs.filter(Boolean));
    byId("upright").hidden = !this.turn && !this.tilt;
  }

  letter({ half, isMedial, x, y, width, height }) {
    const isLeft = half.name === "CORTEX_LEFT";
    const left = x + (isLeft || this.halves.length < 2 ? -1 : 1) * (width / 2 - 14);
    const style = `left:${left}px;top:${y - height / 2 + 14}px`;
    return !isMedial && el("b", { style }, isLeft ? "L" : "R");
  }

  /** Return a ring around the marked vertex, if it can be seen in this view. */
  ring(view) {
    if (!this.facing(view)) return null;
    const [x, y] = view.axes.map((axis) => view.scale * dot(axis, this.marked.inflated));
    return el("i", { style: `left:${view.x + x}px;top:${view.y - y}px` });
  }

  /** Return how squarely the marked vertex faces a view, from 1 down to 0 if it is hidden. */
  facing({ half, axes }) {
    if (this.marked?.name !== half.name || dot(this.marked.normal, axes[2]) <= 0) return 0;
    const [x, y, nearness] = axes.map((axis) => dot(axis, this.marked.inflated));
    const isHidden = seenAt(half.mesh, axes, x, y)?.nearness > nearness + HIDDEN_MM;
    return isHidden ? 0 : dot(this.marked.normal, axes[2]);
  }

  turnTo(turn, tilt) {
    Object.assign(this, { turn, tilt: Math.max(-Math.PI / 2, Math.min(Math.PI / 2, tilt)) });
    this.draw();
  }

  pick({ half, axes, scale, ...centre }, x, y) {
    const seen = seenAt(half.mesh, axes, (x - centre.x) / scale, (centre.y - y) / scale);
    if (seen) this.mark(half, seen.vertex);
  }

  /** Mark a place. If mayTurn is true and no view shows it well, the views turn towards it. */
  moveTo({ structure, vertex, mm }, mayTurn) {
    const half = this.halves.find(({ name }) => name === structure);
    this.mark(half, half.mesh.isPooled ? nearestVertex(half.mesh, mm) : vertex);
    if (!mayTurn || this.views().some((view) => this.facing(view) > WELL_SEEN)) return;
    const [x, y, z] = this.marked.normal;
    this.turnTo(Math.atan2(y, Math.abs(x)), Math.asin(z));
  }

  mark({ name, mesh }, vertex) {
    const [inflated, normal] = [pointAt(mesh.inflated, vertex), normalAt(mesh, vertex)];
    this.marked = { name, vertex, inflated, normal };
    this.draw();
    this.tell();
  }

  unmark() {
    if (!this.marked) return;
    this.marked = null;
    this.draw();
  }

  tell() {
    const { name, vertex } = this.marked;
    const { mesh, values } = this.halves.find((half) => half.name === name);
    const mm = pointAt(mesh.midthickness, vertex);
    this.onPick({ structure: name, vertex: mesh.isPooled ? null : vertex, mm }, values[vertex]);
  }
}
