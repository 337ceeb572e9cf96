// The slider through the iterations of a run.

const RAMPS = {
  level: [[255, 255, 221], [190, 229, 181], [84, 189, 193], [36, 125, 183], [37, 60, 148]],
  indicator: [[252, 250, 225], [200, 222, 170], [110, 180, 165], [70, 110, 165], [60, 40, 110]],
};
const MARK_COLOUR = [232, 105, 20];
const MARGIN = 90; // pixels for the axes of an interval
const BAND = 28; // pixels across a curve
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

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
    for (const name of ["run", "colour", "marked", "iteration", "zoom", "state", "scale", "curve", "thinned", "reset"]) {
      this[name] = root.querySelector("." + name);
    }
    this.canvas = root.querySelector("canvas");
    this.run.append(...study.members.map(([run, member]) => option(run, member.title)));
    this.run.onchange = () => this.open();
    this.iteration.oninput = () => this.step();
    this.chart = new Chart(this.curve);
    this.reset.onclick = () => this.resetView();
    this.colour.onchange = () => {
      this.marked.checked = this.colour.value === "level"; // the marks would hide the largest indicators
      this.paint();
    };
    this.marked.onchange = this.zoom.oninput = () => this.paint();
    this.canvas.onclick = (event) => this.centreOn(event);
    this.open();
  }

  async open() {
    const { history, film: packed, norm } = DATA.runs[this.run.value];
    const request = (this.pending = {});
    this.state.textContent = ""; // the old caption must not stand under the new run's name
    const film = packed && (await Film.open(packed));
    if (request !== this.pending) return; // another has been chosen meanwhile
    Object.assign(this, { history, film, norm, elements: null, pending: null });
    this.shown = film ? film.frames.map((frame) => frame.k) : history.iteration;
    const [count, all] = [film ? this.shown.length : 0, history.iteration.length];
    const views = { "2 in 3": "The surface is seen from one side. ", "3 in 3": "The solid is seen from outside, or cut open. " };
    const view = views[`${film?.dim} in ${film?.coordinates}`] ?? (film?.dim > 3 ? "This is a slice. " : "");
    const left = `Thinned out to keep the page small: it holds ${count} of this run's ${all} meshes. “thbcore plot” draws any.`;
    this.thinned.textContent = view + (count < all ? left : "");
    this.iteration.max = this.shown.length - 1;
    this.iteration.value = this.shown.findLastIndex((k) => history.elements[k] <= 2000 || k === 0);
    if (film) {
      const deepest = film.finest.filter((one) => one.level === film.levels - 1);
      const [left, right, low, high] = boundsOf(deepest[deepest.length >> 1].points);
      this.finest = [(left + right) / 2, (low + high) / 2];
      const size = Math.max(right - left, film.coordinates > 1 ? high - low : 0, 1e-12);
      this.zoom.max = Math.max(Math.ceil(Math.log2(Math.max(...film.extent) / size / 8)), 3);
    }
    this.resetView();
    await this.step();
  }

  resetView() {
    this.focus = this.finest;
    this.zoom.value = 0;
    this.paint();
  }

  async step() {
    const { film, history } = this;
    const frame = +this.iteration.value;
    const elements = film && (await film.elements(frame));
    if (this.pending || film !== this.film || frame !== +this.iteration.value) return;
    Object.assign(this, { elements, frame });
    this.paint();
    const k = this.shown[frame];
    const norms = ["error", "estimator"].filter((name) => history[name].some((value) => value > 0));
    const figures = norms.filter((name) => history[name][k] !== null).map((name) => `, ${name} ${history[name][k].toExponential(2)}`);
    this.state.textContent =
      `Iteration ${k}: ${counted(history.elements[k], "element")} on ${counted(history.levels[k], "level")}, ` +
      `${history.marked[k]} marked, ${counted(history.dofs[k], "unknown")}${figures.join("")}`;
    const marker = { size: 14, color: css(MARK_COLOUR), symbol: "circle-open", line: { width: 3 } };
    const here = { x: norms.map(() => history.dofs[k]), y: norms.map((name) => history[name][k]) };
    const traces = norms.map((name, n) => historyCurve(name, 2 * n, history, "dofs", name));
    traces.push({ ...here, marker, mode: "markers", meta: { id: "here", label: "this iteration" }, hoverinfo: "skip" });
    const [x, y] = ["x", "y"].map((name) => traces.flatMap((trace) => trace[name]));
    await this.chart.plot(traces, axis("unknowns", "log", x), axis(this.norm, "log", y));
  }

  // Pixels per unit, and the point in the middle. Zooming moves the focus there smoothly.
  camera() {
    const factor = 2 ** this.zoom.value;
    const scale = ((this.film.embedded ? 0.88 : this.film.dim > 1 ? 0.96 : 0.8) * factor * this.canvas.width) / Math.max(...this.film.extent);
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

  // The coarse levels cover most of the picture, so they get most of the colours.
  shareOf(level) {
    return Math.log1p(level / 3) / Math.log1p(Math.max(this.film.levels - 1, 1) / 3);
  }

  // The height on the canvas of a level of the mesh of an interval.
  heightOf(level) {
    return (this.canvas.height - MARGIN) * (1 - (level + 0.5) / this.film.levels);
  }

  // The canvas point of a point of the film. A canvas has single precision, so far ones are pulled in.
  toCanvas(x, y) {
    const [scale, x0, y0] = this.view;
    const half = this.canvas.width / 2;
    return [half + (x - x0) * scale, half - (y - y0) * scale].map((value) => Math.min(Math.max(value, -1e6), 1e6));
  }

  // The outline of an element of a curve, widened to a band across the direction of its sheet.
  band(points, sheet) {
    const count = points.length / 2;
    const [[x0, y0], [x1, y1]] = [0, 1].map((end) => this.film.at(sheet, end, 0));
    const across = [y1 - y0, x1 - x0].map((part) => (part * BAND) / 2 / (Math.hypot(x1 - x0, y1 - y0) || 1));
    return points.map((value, n) => {
      const place = (4 * (n >> 1)) / count; // from 0 to 4 round the outline
      return value + across[n % 2] * (2 * Math.min(Math.max(1.5 - Math.abs(place - 2.5), 0), 1) - 1);
    });
  }

  // The outline of an element on the canvas with its thickness, or null if it is out of sight.
  outlineOf(one) {
    let points = one.points.flatMap((x, n) => (n % 2 ? [] : this.toCanvas(x, one.points[n + 1])));
    if (this.film.embedded && this.film.dim === 1) points = this.band(points, one.sheet);
    let [left, right, top, bottom] = boundsOf(points);
    if (this.film.coordinates === 1) {
      [top, bottom] = [this.heightOf(one.level + 0.4), this.heightOf(one.level - 0.4)];
      points = [left, top, right, top, right, bottom, left, bottom];
    }
    if (right < 0 || left > this.canvas.width || bottom < 0 || top > this.canvas.height) return null;
    const path = new Path2D();
    let area = 0;
    for (let n = 0; n < points.length; n += 2) {
      path.lineTo(points[n], points[n + 1]);
      area += (points[n] * (points[n + 1] - points.at(n - 1)) - points[n + 1] * (points[n] - points.at(n - 2))) / 2;
    }
    path.closePath();
    if (!one.edges) return { one, path, edges: path, thickness: Math.abs(area) / Math.max(right - left, bottom - top) };
    // On a surface or a curve the outline may be a mere corner of its element.
    const edges = new Path2D();
    for (let n = 0; n < points.length; n += 2) {
      if (!one.edges[Math.floor((4 * n) / points.length)]) continue;
      edges.moveTo(points[n], points[n + 1]);
      edges.lineTo(points[(n + 2) % points.length], points[(n + 3) % points.length]);
    }
    return { one, path, edges, thickness: one.length * this.view[0] };
  }

  paint() {
    const { film, canvas } = this;
    const pen = canvas.getContext("2d");
    pen.clearRect(0, 0, canvas.width, canvas.height);
    this.scale.replaceChildren();
    if (!this.elements) return;
    this.view = this.camera();
    Object.assign(pen, { lineJoin: "round", lineCap: film.embedded ? "square" : "butt" });
    const shapes = this.elements.map((one) => this.outlineOf(one)).filter(Boolean);
    const sheets = Array.from(film.sides, () => []);
    for (const shape of shapes) sheets[shape.one.sheet].push(shape);
    // In space the sheets are in order from back to front, and may hide each other's outlines.
    const inSpace = film.coordinates === 3;
    if (!inSpace) this.paintElements(pen, shapes);
    sheets.forEach((own, sheet) => {
      if (inSpace) this.paintElements(pen, own);
      Object.assign(pen, { strokeStyle: "#000", lineWidth: inSpace ? 2.5 : 4 });
      for (const line of film.boundary(sheet)) {
        pen.beginPath();
        for (const point of line) pen.lineTo(...this.toCanvas(...point));
        pen.stroke();
      }
    });
    if (film.coordinates === 1) this.paintAxes(pen);
    this.paintArrows(pen);
    this.paintScale();
  }

  // No face is lit or shaded, since its colour is to be read from the bar.
  paintElements(pen, shapes) {
    const byLevel = this.colour.value === "level";
    const share = ({ one }) => (byLevel ? this.shareOf(one.level) : one.shade / (DATA.shades.count - 1));
    // The darkest elements come last, so that they show even if they are below a pixel.
    pen.lineWidth = 1.5; // an edge in its own colour keeps a tiny element from fading
    for (const shape of shapes.toSorted((a, b) => share(a) - share(b))) {
      const colour = shape.one.marked && this.marked.checked ? MARK_COLOUR : shadeOf(RAMPS[this.colour.value], share(shape));
      pen.fillStyle = pen.strokeStyle = css(colour);
      pen.fill(shape.path);
      pen.stroke(shape.path);
    }
    pen.lineWidth = 1;
    for (const { edges, thickness } of shapes.filter((shape) => shape.thickness > 4)) {
      pen.strokeStyle = `rgba(20, 20, 20, ${Math.min(thickness / 45, 0.7)})`;
      pen.stroke(edges);
    }
  }

  // The directions of x, y and z, in a corner.
  paintArrows(pen) {
    const [x, y] = [85, this.canvas.height - 75];
    Object.assign(pen, { fillStyle: "#1b1b1b", strokeStyle: "#1b1b1b", lineWidth: 2, font: "26px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
    this.film.arrows.forEach(([right, up], k) => {
      pen.stroke(new Path2D(`M ${x} ${y} l ${50 * right} ${-50 * up}`));
      const reach = 50 + 16 / Math.hypot(right, up);
      pen.fillText("xyz"[k], x + reach * right, y - reach * up);
    });
  }

  paintAxes(pen) {
    const { film, canvas } = this;
    const [scale, middle] = this.view;
    const bottom = canvas.height - MARGIN;
    const xOf = (pixel) => film.left + (middle + (pixel - canvas.width / 2) / scale) * film.unit;
    pen.fillStyle = "#fff";
    pen.fillRect(0, 0, MARGIN, canvas.height);
    Object.assign(pen, { fillStyle: "#1b1b1b", lineWidth: 1.5, font: "28px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
    pen.strokeRect(MARGIN, -2, canvas.width, bottom + 2);
    const [low, high] = [xOf(MARGIN), xOf(canvas.width - 40)];
    const power = 10 ** Math.floor(Math.log10((high - low) / 3));
    const digits = Math.min(Math.max(-Math.round(Math.log10(power)), 0), 16);
    const step = power * [1, 2, 5, 10, 20].find((factor) => (high - low) / (power * factor) <= (digits > 6 ? 3 : 6));
    for (let n = 0, first = Math.ceil(low / step); n < 8 && (first + n) * step <= high; n++) {
      const pixel = MARGIN + ((first + n) * step - low) * (scale / film.unit);
      pen.fillRect(pixel - 1, bottom, 2, 10);
      pen.fillText(((first + n) * step + 0).toFixed(digits), pixel, bottom + 30);
    }
    for (let level = 0; level < film.levels; level += Math.ceil(film.levels / 12)) pen.fillText(level, MARGIN - 25, this.heightOf(level));
    pen.fillText("x", canvas.width / 2, bottom + 68);
    pen.save();
    pen.rotate(-Math.PI / 2);
    pen.fillText("level", -bottom / 2, 20);
    pen.restore();
  }

  paintScale() {
    const { film } = this;
    const byLevel = this.colour.value === "level";
    const bar = element("div");
    const stops = Array.from({ length: 17 }, (_, n) => (byLevel ? this.shareOf((n / 16) * (film.levels - 1)) : n / 16));
    bar.style.background = `linear-gradient(to right, ${stops.map((share) => css(shadeOf(RAMPS[this.colour.value], share)))})`;
    const { top } = film.frames[this.frame];
    const ends = byLevel ? ["level 0", film.levels - 1] : ["ε(Q) ≤ " + (top / 10 ** DATA.shades.decades).toExponential(1), top.toExponential(1)];
    const swatch = element("span", { hidden: !this.marked.checked }, "■ marked");
    swatch.style.color = css(MARK_COLOUR, 0.85);
    this.scale.append(ends[0], bar, `${ends[1]}`, swatch);
  }
}
