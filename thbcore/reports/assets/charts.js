// The chart of a study: any column against any abscissa.

const DATA = JSON.parse(document.getElementById("data").textContent);
const ABSCISSAS = ["dofs", "elements", "work", "total_steps", "levels", "iteration", "time"];
const LINEAR = ["iteration", "levels", "efficiency", "energy", "solver_steps", "eoc", "lambda", "C_up_sharp"];
const NORMS = ["error", "estimator", "quasi_error"];
const PANELS_AT_ONCE = 6;
const CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
};

// Plotly reads tags and TeX in its texts.
const inert = (text) => text.replace(/[&<>$]/g, (sign) => `&#${sign.charCodeAt(0)};`);
const nameOf = (column) => (Object.hasOwn(DATA.names, column) ? DATA.names[column] : column);
const option = (value, text) => element("option", { value, textContent: text });

function axis(title, type, values) {
  const known = values.filter((value) => value > 0);
  const range = known.reduce((a, b) => Math.max(a, b), 0) / known.reduce((a, b) => Math.min(a, b), Infinity);
  if (type === "log" && (values.some((value) => value < 0) || !(range > 4))) type = "linear";
  return {
    title: { text: inert(title), standoff: 6 },
    type,
    dtick: type === "log" ? (range < 30 ? "D2" : Math.ceil(Math.log10(range) / 7)) : undefined,
    exponentformat: type === "log" && range < 30 && known[0] > 0.01 && known[0] < 1e4 ? "none" : "power",
    minorloglabels: "complete",
    automargin: true,
    zeroline: false,
    showline: true,
    mirror: true,
    linecolor: "#888",
  };
}

function plot(target, traces, [xTitle, xType], [yTitle, yType]) {
  const layout = {
    xaxis: axis(xTitle, xType, traces.flatMap((trace) => trace.x)),
    yaxis: axis(yTitle, yType, traces.flatMap((trace) => trace.y)),
    margin: { l: 55, r: 10, t: 28, b: 45 },
    font: { family: "system-ui, sans-serif", size: 12 },
    showlegend: true,
    legend: traces.length > 10 ? {} : { orientation: "h", x: 0, y: 1.01, yanchor: "bottom" },
    hovermode: "closest",
    hoverlabel: { namelength: -1 },
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger scrolls the page
  };
  return Plotly.react(target, traces, layout, CONFIG);
}

function curve(name, style, x, y, more = {}) {
  const colour = DATA.colours[style % DATA.colours.length];
  return {
    name: inert(name),
    showlegend: name !== "",
    x,
    y,
    mode: "lines+markers",
    line: { color: colour, width: 1.5 },
    marker: { symbol: DATA.markers[style % DATA.markers.length], size: 5.5, color: colour },
    hovertemplate: "%{x}<br><b>%{y:.6~g}</b>",
    ...more,
  };
}

function historyCurve(name, style, history, x, y) {
  const values = Object.hasOwn(history, y) ? history[y] : [];
  const hovertemplate = "iteration %{customdata}<br>%{x:.6~g}<br><b>%{y:.6~g}</b>";
  const trace = curve(name, style, history[x], values, { customdata: history.iteration, hovertemplate });
  if (y !== "one_minus_alpha") return trace;
  // A logarithmic axis has no place for a step that raises the quasi-error, so that shows α − 1.
  const open = (k) => (history.dofs[k] === history.dofs[k - 1] ? "-open" : "");
  const symbol = values.map((value, k) => (value < 0 ? "star" : trace.marker.symbol) + open(k));
  return { ...trace, y: values.map((value) => value && Math.abs(value)), marker: { ...trace.marker, symbol, size: 7 } };
}

// A dotted line with the attainable slope, below the last decade of a curve.
function slopeGuide(trace, rate) {
  const points = trace.x.map((x, k) => [x, trace.y[k]]).filter(([x, y]) => x > 0 && y > 0);
  if (!rate || points.length < 2) return [];
  const right = points.at(-1)[0];
  const left = Math.max(right / 10, points[0][0]);
  const heights = points.filter(([x]) => x >= left).map(([x, y]) => y * x ** rate);
  const x = [left, right];
  const y = x.map((value) => Math.min(...heights) / 1.6 / value ** rate);
  const line = { ...trace.line, width: 1, dash: "dot" };
  const hovertemplate = `attainable rate ${+rate.toFixed(2)}<extra></extra>`;
  return [{ x, y, line, hovertemplate, mode: "lines", showlegend: false, legendgroup: trace.legendgroup }];
}

class Explorer {
  constructor(root, study) {
    this.study = study;
    this.members = new Map(study.members);
    [this.y, this.x, this.page, this.panels] = [".y", ".x", ".page", ".panels"].map((s) => root.querySelector(s));
    const histories = study.members.map(([run]) => DATA.runs[run].history);
    const filled = histories.flatMap((h) => Object.keys(h).filter((name) => h[name].some((v) => v !== null)));
    const perIteration = [...new Set(filled)].map((name) => option("k:" + name, nameOf(name)));
    this.y.append(element("optgroup", { label: "of each iteration" }, ...perIteration));
    if (study.keys.length) {
      const perRun = Object.entries(DATA.summaries).map(([name, words]) => option("r:" + name, words));
      this.y.append(element("optgroup", { label: "of each run" }, ...perRun));
    }
    for (let first = 0; first < study.panels.length; first += PANELS_AT_ONCE) {
      const last = Math.min(first + PANELS_AT_ONCE, study.panels.length);
      this.page.append(option(first, `${first + 1} to ${last} of ${study.panels.length}`));
    }
    this.y.value = (ABSCISSAS.includes(study.x) ? "k:" : "r:") + study.y;
    if (!this.y.value) this.y.selectedIndex = 0;
    this.offerAbscissas(study.x);
    root.onchange = () => {
      this.offerAbscissas(this.x.value);
      this.draw();
    };
  }

  get perRun() {
    return this.y.value.startsWith("r:");
  }

  offerAbscissas(wanted) {
    const choices = this.perRun ? this.study.keys : ABSCISSAS.map((name) => [name, nameOf(name)]);
    this.x.replaceChildren(...choices.map((choice) => option(...choice)));
    if (choices.some(([name]) => name === wanted)) this.x.value = wanted;
    this.page.parentNode.hidden = this.perRun || this.page.length < 2;
  }

  // A line for each setting of the other keys.
  runPanels(key, column) {
    const lines = new Map();
    for (const member of this.members.values()) {
      const name = Object.entries(member.words).filter(([other]) => other !== key).map(([, w]) => w).join(", ");
      lines.set(name, [...(lines.get(name) ?? []), [member.labels[key], member.summary[column]]]);
    }
    const numeric = [...lines.values()].flat().every(([label]) => Number.isFinite(+label));
    const traces = [...lines].map(([name, points], n) => {
      if (numeric) points.sort((a, b) => a[0] - b[0]);
      return curve(name, n, points.map(([x]) => (numeric ? +x : inert(x))), points.map(([, y]) => y));
    });
    const wide = ["error", "estimator", "dofs", "gamma", "best_gamma", "pythagoras_defect"].includes(column) || column.startsWith("one_minus");
    return [["", traces, numeric ? "linear" : "category", wide ? "log" : "linear"]];
  }

  historyPanels(x, y) {
    const scale = (column) => (LINEAR.includes(column) ? "linear" : "log");
    const guided = NORMS.includes(y) && ["dofs", "elements"].includes(x);
    return this.study.panels.slice(+this.page.value, +this.page.value + PANELS_AT_ONCE).map((panel) => {
      const traces = panel.curves.map(({ run, label, style }) => ({
        ...historyCurve(label, style, DATA.runs[run].history, x, y),
        legendgroup: run,
      }));
      const rates = panel.curves.map(({ run }) => this.members.get(run).summary.attainable_rate);
      const guides = traces.flatMap((trace, n) => (guided && rates.indexOf(rates[n]) === n ? slopeGuide(trace, rates[n]) : []));
      const key = y === "one_minus_alpha" ? "; hollow: no new unknown; star: a rise by α − 1" : "";
      const title = panel.title + (guides.length ? "; dotted: attainable" : key);
      return [title, [...traces, ...guides], scale(x), scale(y)];
    });
  }

  draw() {
    const [x, y] = [this.x.value, this.y.value.slice(2)];
    const panels = this.perRun ? this.runPanels(x, y) : this.historyPanels(x, y);
    this.panels.querySelectorAll(".chart").forEach((chart) => Plotly.purge(chart));
    const charts = panels.map(() => element("div", { className: "chart" }));
    this.panels.replaceChildren(...charts.map((chart, n) => element("figure", {}, element("figcaption", {}, panels[n][0]), chart)));
    const [xTitle, yTitle] = [this.x, this.y].map((select) => select.selectedOptions[0].text);
    panels.forEach(([, traces, xType, yType], n) => plot(charts[n], traces, [xTitle, xType], [yTitle, yType]));
  }
}
