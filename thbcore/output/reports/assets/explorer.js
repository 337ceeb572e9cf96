// The charts of a study: any column against any abscissa.

const ABSCISSAS = ["dofs", "elements", "work", "total_steps", "levels", "iteration", "time"];
const NORMS = ["error", "estimator", "quasi_error"];
const MOST_LINES = 24; // in a chart of whole runs; more are spread over pages
const scaleOf = (column) => (DATA.linear.includes(column) ? "linear" : "log");

// A dotted line with the slope that some curves can attain, below the last decade of one of them.
function slopeGuide(traces, rate) {
  const pointsOf = (trace) => trace.x.map((x, k) => [x, trace.y[k]]).filter(([x, y]) => x > 0 && y > 0);
  const points = traces.map(pointsOf).find((some) => some.length > 1);
  if (!rate || !points) return [];
  const right = points.at(-1)[0];
  const left = Math.max(right / 10, points[0][0]);
  const heights = points.filter(([x]) => x >= left).map(([x, y]) => y * x ** rate);
  const x = [left, right];
  const y = x.map((value) => Math.min(...heights) / 1.6 / value ** rate);
  const line = { color: traces.length > 1 ? "#555" : traces[0].line.color, width: 1, dash: "dot" };
  const hovertemplate = `attainable rate ${+rate.toFixed(2)}<extra></extra>`;
  return [{ x, y, line, hovertemplate, mode: "lines", meta: { ids: traces.map((trace) => trace.meta.id), label: "" } }];
}

// The curve of a run on which a check fails, made to look it.
function asFailed(trace) {
  const label = `${trace.meta.label} (fails a check)`.trim();
  const marker = { symbol: "x", size: 8, color: FAILED_COLOUR };
  return { ...trace, name: inert(label), meta: { ...trace.meta, label, symbol: "x" }, marker, line: { ...trace.line, dash: "dash" } };
}

class Explorer {
  constructor(root, study) {
    this.study = study;
    this.members = new Map(study.members);
    [this.y, this.x, this.page, this.panels] = [".y", ".x", ".page", ".panels"].map((s) => root.querySelector(s));
    const histories = study.members.map(([run]) => DATA.runs[run].history);
    const filled = histories.flatMap((h) => Object.keys(h).filter((name) => h[name].some((v) => v !== null)));
    const perIteration = [...new Set(filled)].map((name) => option("k:" + name, NAMES.get(name)));
    this.y.append(element("optgroup", { label: "of each iteration" }, ...perIteration));
    if (study.keys.length) {
      const known = Object.entries(DATA.summaries).filter(([name]) => study.members.some(([, m]) => m.summary[name] !== null));
      this.y.append(element("optgroup", { label: "of each run" }, ...known.map(([name, words]) => option("r:" + name, words))));
    }
    this.restore();
    root.onchange = () => {
      this.offerAbscissas(this.x.value);
      this.offerPages(this.page.value);
      this.remember();
      this.draw();
    };
  }

  // The menus and the hidden curves are kept for as long as the browser's tab lives, so that Back finds them.
  get storageKey() {
    return `thbcore ${location.pathname} ${this.study.name}`;
  }

  remember() {
    const state = { x: this.x.value, y: this.y.value, page: this.page.value, hidden: [...this.hidden] };
    try {
      sessionStorage.setItem(this.storageKey, JSON.stringify(state));
    } catch {} // some browsers deny storage to a local file
  }

  restore() {
    let state = { x: this.study.x, y: "k:" + this.study.y, page: 0, hidden: [] };
    try {
      state = JSON.parse(sessionStorage.getItem(this.storageKey)) ?? state;
    } catch {}
    this.y.value = state.y;
    if (!this.y.value) this.y.selectedIndex = 0;
    this.offerAbscissas(state.x);
    this.offerPages(state.page);
    this.hidden = new Set(state.hidden);
  }

  get perRun() {
    return this.y.value.startsWith("r:");
  }

  offerAbscissas(wanted) {
    const choices = this.perRun ? this.study.keys : ABSCISSAS.map((name) => [name, NAMES.get(name)]);
    this.x.replaceChildren(...choices.map((choice) => option(...choice)));
    if (choices.some(([name]) => name === wanted)) this.x.value = wanted;
  }

  offerPages(wanted) {
    const pages = this.perRun ? this.linePages(this.x.value) : this.study.pages;
    this.page.replaceChildren(...pages.map((_, n) => option(n, `${n + 1} of ${pages.length}`)));
    this.page.value = wanted < pages.length ? wanted : 0;
    this.page.parentNode.hidden = pages.length < 2;
  }

  // The name and the runs of a line along a key, for each setting of the other keys, in pages.
  linePages(key) {
    const lines = new Map();
    for (const member of this.members.values()) {
      const name = Object.entries(member.words).filter(([other]) => other !== key).map(([, w]) => w).join(", ");
      lines.set(name, [...(lines.get(name) ?? []), member]);
    }
    const all = [...lines];
    const size = all.length > MOST_LINES ? DATA.colours.length : MOST_LINES;
    return Array.from({ length: Math.ceil(all.length / size) }, (_, n) => all.slice(n * size, (n + 1) * size));
  }

  // One panel, with the lines of the chosen page.
  runRows(key, column) {
    const lines = this.linePages(key)[+this.page.value];
    const numeric = [...this.members.values()].every((member) => member.numbers[key] !== null);
    const through = (name, style, members) => {
      if (numeric) members.sort((a, b) => a.numbers[key] - b.numbers[key]);
      const labels = members.map((member) => member.labels[key]);
      const x = numeric ? members.map((member) => member.numbers[key]) : labels.map(inert);
      const trace = curve(name, style, x, members.map((member) => member.summary[column]));
      return { ...trace, meta: { ...trace.meta, x: labels } };
    };
    const traces = lines.map(([name, members], n) => through(name, n, members));
    const failed = lines.flatMap(([, members]) => members).filter((member) => member.failed);
    if (failed.length) traces.push({ ...asFailed(through("run", 0, failed)), mode: "markers" });
    return { rows: [[{ title: "", traces }]], xType: numeric ? "linear" : "category" };
  }

  historyPanel(panel, x, y) {
    const traces = panel.curves.map(({ run, label, style }) => {
      const trace = historyCurve(label, style, DATA.runs[run].history, x, y);
      trace.meta.id = run;
      return this.members.get(run).failed ? asFailed(trace) : trace;
    });
    const guided = NORMS.includes(y) && ["dofs", "elements"].includes(x);
    const rates = panel.curves.map(({ run }) => this.members.get(run).summary.attainable_rate);
    const guides = guided ? [...new Set(rates)].flatMap((rate) => slopeGuide(traces.filter((_, n) => rates[n] === rate), rate)) : [];
    const marks = y === "one_minus_alpha" ? "; hollow: no new unknown; star: a rise by α − 1" : "";
    return { title: panel.title + (guides.length ? "; dotted: attainable rate" : marks), traces: [...traces, ...guides] };
  }

  historyRows(x, y) {
    const rows = this.study.pages[+this.page.value].map((row) => row.map((panel) => this.historyPanel(panel, x, y)));
    return { rows, xType: scaleOf(x) };
  }

  draw() {
    const [x, y] = [this.x.value, this.y.value.slice(2)];
    const { rows, xType } = this.perRun ? this.runRows(x, y) : this.historyRows(x, y);
    const [xTitle, yTitle] = [this.x, this.y].map((select) => select.selectedOptions[0].text);
    const valuesOf = (panels, name) => panels.flatMap(({ traces }) => traces.flatMap((trace) => trace[name]));
    const xAxis = axis(xTitle, xType, valuesOf(rows.flat(), "x"));
    this.panels.querySelectorAll(".chart").forEach((chart) => Plotly.purge(chart));
    this.panels.replaceChildren();
    for (const row of rows) {
      const targets = row.map(() => element("div", { className: "chart" }));
      const figures = row.map(({ title }, n) => element("figure", {}, element("figcaption", {}, title), targets[n]));
      this.panels.append(element("div", { className: "row" }, ...figures));
      const yAxis = axis(yTitle, scaleOf(y), valuesOf(row, "y"));
      row.forEach(({ traces }, n) => new Chart(targets[n], this.hidden, () => this.remember()).plot(traces, xAxis, yAxis));
    }
  }
}
