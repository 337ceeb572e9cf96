// The slider through the iterations of a run.

const RAMPS = {
  level: [[255, 255, 221], [190, 229, 181], [84, 189, 193], [36, 125, 183], [37, 60, 148]],
  indicator: [[252, 250, 225], [200, 222, 170], [110, 180, 165], [70, 110, 165], [60, 40, 110]],
};
const MARK_COLOUR = [232, 105, 20];

function shadeOf(ramp, share) {
  const place = share * (ramp.length - 1);
  const k = Math.min(Math.floor(place), ramp.length - 2);
  return ramp[k].map((low, n) => low + (place - k) * (ramp[k + 1][n] - low));
}

const css = (colour, light = 1) => `rgb(${colour.map((part) => Math.round(part * light))})`;

function boundsOf(points) {
  const [xs, ys] = [0, 1].map((k) => points.filter((_, n) => n % 2 === k));
  return [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
}

class Viewer {
  constructor(root, study) {
    for (const name of ["run", "colour", "marked", "iteration", "zoom", "state", "scale", "curve", "thinned"]) {
      this[name] = root.querySelector("." + name);
    }
    this.canvas = root.querySelector("canvas");
    this.run.append(...study.members.map(([run, member]) => option(run, member.title)));
    this.run.onchange = () => this.open();
    this.iteration.oninput = () => this.step();
    this.colour.onchange = this.marked.onchange = this.zoom.oninput = () => this.paint();
    this.canvas.onclick = (event) => this.centreOn(event);
    this.open();
  }

  async open() {
    const run = this.run.value;
    const { history, film: packed } = DATA.runs[run];
    const film = packed && (await Film.open(packed));
    if (run !== this.run.value) return; // another has been chosen meanwhile
    Object.assign(this, { history, film, elements: null });
    this.shown = film ? film.frames.map((frame) => frame.k) : history.iteration;
    const [count, all] = [film ? this.shown.length : 0, history.iteration.length];
    const view = { 3: "The solid is seen from outside, or cut open. " }[film?.dim] ?? (film?.dim > 3 ? "This is a slice. " : "");
    const left = `Thinned out to keep the page small: it holds ${count} of this run's ${all} meshes. “thbcore plot” draws any.`;
    this.thinned.textContent = view + (count < all ? left : "");
    this.iteration.max = this.shown.length - 1;
    this.iteration.value = this.shown.findLastIndex((k) => history.elements[k] <= 2000 || k === 0);
    if (film) {
      const deepest = film.finest.filter((one) => one.level === film.levels - 1);
      const [left, right, low, high] = boundsOf(deepest[deepest.length >> 1].points);
      this.focus = [(left + right) / 2, (low + high) / 2];
      const size = Math.max(right - left, film.dim > 1 ? high - low : 0, 1e-12);
      this.zoom.max = Math.max(Math.ceil(Math.log2(Math.max(...film.extent) / size / 8)), 3);
    }
    this.zoom.value = 0;
    await this.step();
  }

  async step() {
    const { film, history } = this;
    const frame = +this.iteration.value;
    const elements = film && (await film.elements(frame));
    if (film !== this.film || frame !== +this.iteration.value) return;
    Object.assign(this, { elements, frame });
    this.paint();
    const k = this.shown[frame];
    const norms = ["error", "estimator"].filter((name) => history[name].some((value) => value > 0));
    const figures = norms.filter((name) => history[name][k] !== null).map((name) => `, ${name} ${history[name][k].toExponential(2)}`);
    this.state.textContent =
      `Iteration ${k}: ${history.elements[k]} elements on ${history.levels[k]} levels, ` +
      `${history.marked[k]} marked, ${history.dofs[k]} unknowns${figures.join("")}`;
    const marker = { size: 14, color: css(MARK_COLOUR), symbol: "circle-open", line: { width: 3 } };
    const here = { x: norms.map(() => history.dofs[k]), y: norms.map((name) => history[name][k]) };
    const traces = norms.map((name, n) => historyCurve(name, 2 * n, history, "dofs", name));
    traces.push({ ...here, marker, mode: "markers", name: "this iteration", hoverinfo: "skip" });
    await plot(this.curve, traces, ["unknowns", "log"], ["energy norm", "log"]);
  }

  // Pixels per unit, and the point in the middle. Zooming moves the focus there smoothly.
  camera() {
    const factor = 2 ** this.zoom.value;
    const scale = (0.96 * factor * this.canvas.width) / Math.max(...this.film.extent);
    return [scale, ...this.focus.map((focus, k) => focus + (this.film.extent[k] / 2 - focus) / factor ** 2)];
  }

  centreOn({ offsetX, offsetY }) {
    if (!this.film) return;
    const [scale, x, y] = this.camera();
    const units = this.canvas.width / this.canvas.clientWidth / scale;
    const half = this.canvas.clientWidth / 2;
    this.focus = [x + (offsetX - half) * units, y - (offsetY - half) * units];
    this.zoom.value = +this.zoom.value + 1;
    this.paint();
  }

  paint() {
    const { film, canvas } = this;
    const pen = canvas.getContext("2d");
    const side = canvas.width;
    pen.clearRect(0, 0, side, side);
    this.scale.replaceChildren();
    if (!this.elements) return;
    const [scale, x0, y0] = this.camera();
    const byLevel = this.colour.value === "level";
    const ramp = RAMPS[this.colour.value];
    // The coarse levels cover most of the picture, so they get most of the colours.
    const ofLevel = (level) => Math.log1p(level / 3) / Math.log1p(Math.max(film.levels - 1, 1) / 3);
    const near = (value) => Math.min(Math.max(value, -1e6), 1e6); // a canvas has single precision
    pen.strokeStyle = "#222";
    for (const one of this.elements) {
      const points = one.points.map((value, n) => {
        if (n % 2 === 0) return near(side / 2 + (value - x0) * scale);
        if (film.dim > 1) return near(side / 2 - (value - y0) * scale);
        return side * (1 - (one.level + (n < one.points.length / 2 ? 0.1 : 0.9)) / film.levels);
      });
      const [left, right, top, bottom] = boundsOf(points);
      if (right < 0 || left > side || bottom < 0 || top > side) continue;
      const colour = shadeOf(ramp, byLevel ? ofLevel(one.level) : one.shade / (DATA.shades.count - 1));
      pen.fillStyle = css(one.marked && this.marked.checked ? MARK_COLOUR : colour, one.light);
      pen.beginPath();
      if (film.dim === 1) pen.rect(left, top, Math.max(right - left, 1), bottom - top);
      else for (let n = 0; n < points.length; n += 2) pen.lineTo(points[n], points[n + 1]);
      pen.closePath();
      pen.fill();
      pen.lineWidth = Math.min(1.2, (right - left) / 12);
      if (right - left > 2) pen.stroke();
    }
    const bar = element("div");
    const stops = Array.from({ length: 17 }, (_, n) => (byLevel ? ofLevel((n / 16) * (film.levels - 1)) : n / 16));
    bar.style.background = `linear-gradient(to right, ${stops.map((share) => css(shadeOf(ramp, share)))})`;
    const { top } = film.frames[this.frame];
    const ends = byLevel ? ["level 0", film.levels - 1] : ["ε(Q) ≤ " + (top / 10 ** DATA.shades.decades).toExponential(1), top.toExponential(1)];
    const swatch = element("span", { hidden: !this.marked.checked }, "■ marked");
    swatch.style.color = css(MARK_COLOUR, 0.85);
    this.scale.append(ends[0], bar, `${ends[1]}`, swatch);
  }
}
