// One chart: its axes and curves, with a legend and tools that the keyboard can reach.

const DATA = JSON.parse(document.getElementById("data").textContent);
const NAMES = new Map(DATA.names);
const CONFIG = { responsive: true, displayModeBar: false };
const SIGNS = Object.fromEntries(DATA.markers.map((name, n) => [name, "●■▲◆▼✖✚◀▶⬟"[n]]));
const FAILED_COLOUR = "#cc0000";

// Plotly reads tags, templates and TeX in its texts.
const inert = (text) => text.replace(/[&<>$%]/g, (sign) => `&#${sign.charCodeAt(0)};`);
const subscripted = (text) => inert(text).replace(/\b(C)_(up|lb|drel)\b|(θ)_(opt)/g, "$1$3<sub>$2$4</sub>");
const option = (value, text) => element("option", { value, textContent: text });
const button = (onclick, ...content) => element("button", { type: "button", onclick }, ...content);

// The ticks of a logarithmic axis whose range is given as two powers of ten.
function logTicks([low, high]) {
  const exponentformat = high - low < 2 && low > -3 && high < 5 ? "none" : "power";
  if (high - low >= 2) return { dtick: Math.ceil((high - low) / 7), tick0: 0, exponentformat };
  if (high - low >= 0.9) return { dtick: "D2", tick0: 0, exponentformat };
  const width = 10 ** high - 10 ** low;
  const power = 10 ** Math.floor(Math.log10(width / 5));
  return { dtick: "L" + power * [1, 2, 5, 10].find((factor) => width / (power * factor) <= 5), tick0: 0, exponentformat };
}

// The axis for some values. Charts that are compared get the same one.
function axis(title, type, values) {
  const ends = (some) => [some.reduce((a, b) => Math.min(a, b), Infinity), some.reduce((a, b) => Math.max(a, b), -Infinity)];
  const known = values.filter(Number.isFinite);
  const positive = known.filter((value) => value > 0);
  if (type === "log" && (known.some((value) => value < 0) || !(ends(positive)[1] > 4 * ends(positive)[0]))) type = "linear";
  const [low, high] = ends(type === "log" ? positive.map(Math.log10) : known);
  const margin = Math.max(0.05 * (high - low), 0.01 * Math.abs(type === "log" ? 1 : high || 1));
  return {
    title: { text: subscripted(title), standoff: 6 },
    label: title,
    type,
    ...(type !== "category" && known.length ? { range: [low - margin, high + margin] } : { autorange: true }),
    exponentformat: "power",
    ...(type === "log" ? logTicks([low - margin, high + margin]) : {}),
    minorloglabels: "complete",
    automargin: true,
    zeroline: false,
    showline: true,
    mirror: true,
    linecolor: "#888",
  };
}

// A curve's `id` is what its button in the legend hides. Its `label` is that button's text.
function curve(label, style, x, y, more = {}) {
  const colour = DATA.colours[style % DATA.colours.length];
  return {
    name: inert(label),
    meta: { id: label, label },
    x,
    y,
    mode: "lines+markers",
    line: { color: colour, width: 1.5 },
    marker: { symbol: DATA.markers[style % DATA.markers.length], size: 5.5, color: colour },
    hovertemplate: "%{x}<br><b>%{y:.6~g}</b>",
    ...more,
  };
}

function historyCurve(label, style, history, x, y) {
  const values = Object.hasOwn(history, y) ? history[y] : [];
  const hovertemplate = "iteration %{customdata}<br>%{x:.6~g}<br><b>%{y:.6~g}</b>";
  const trace = curve(label, style, history[x], values, { customdata: history.iteration, hovertemplate });
  if (y !== "one_minus_alpha") return trace;
  // A logarithmic axis has no place for a step that raises the quasi-error, so that shows α − 1.
  const open = (k) => (history.dofs[k] === history.dofs[k - 1] ? "-open" : "");
  const symbol = values.map((value, k) => (value < 0 ? "star" : trace.marker.symbol) + open(k));
  trace.meta = { ...trace.meta, values, symbol: trace.marker.symbol };
  return { ...trace, y: values.map((value) => value && Math.abs(value)), marker: { ...trace.marker, symbol, size: 7 } };
}

// The numbers behind some curves, for readers who cannot hover.
function valuesTable(traces, xAxis, yAxis) {
  const row = (tag, ...texts) => element("tr", {}, ...texts.map((text) => element(tag, {}, text)));
  const shown = (value) => (typeof value === "number" ? String(+value.toPrecision(6)) : (value ?? "unknown"));
  const rows = traces.flatMap(({ x, y, meta }) => (meta.values ?? y).map((value, k) => row("td", meta.label, shown((meta.x ?? x)[k]), shown(value))));
  const table = element("table", {}, element("thead", {}, row("th", "curve", xAxis.label, yAxis.label)), element("tbody", {}, ...rows));
  return element("div", { className: "scroll", tabIndex: 0 }, table);
}

class Chart {
  // `hidden` is the set of the ids of hidden curves. `onHide` is called when that has changed.
  constructor(target, hidden = new Set(), onHide = () => {}) {
    Object.assign(this, { target, hidden, onHide });
    this.legend = element("div", { className: "legend" });
    this.values = element("details", { className: "values", ontoggle: () => this.listValues() }, element("summary", {}, "Values"));
    target.before(this.legend);
    const reset = Object.assign(button(() => this.redraw(), "Reset zoom"), { className: "mouse" });
    target.after(element("div", { className: "tools" }, reset, button(() => this.save(), "Save as PNG"), this.values));
  }

  plot(traces, xAxis, yAxis) {
    Object.assign(this, { traces, xAxis, yAxis });
    this.legend.replaceChildren(...traces.filter(({ meta }) => meta.label).map((trace) => this.entry(trace)));
    this.listValues();
    return this.redraw();
  }

  // A line that serves several curves has their `ids`, and stays while any of them does.
  shows({ meta }) {
    return (meta.ids ?? [meta.id]).some((id) => !this.hidden.has(id));
  }

  entry({ meta, marker }) {
    const sign = element("span", { ariaHidden: "true" }, (SIGNS[meta.symbol ?? marker.symbol] ?? "○") + " ");
    sign.style.color = meta.colour ?? marker.color;
    const entry = button(() => {
      if (!this.hidden.delete(meta.id)) this.hidden.add(meta.id);
      entry.setAttribute("aria-pressed", !this.hidden.has(meta.id));
      Plotly.restyle(this.target, { visible: this.traces.map((trace) => this.shows(trace)) });
      this.onHide();
    }, sign, meta.label);
    entry.setAttribute("aria-pressed", !this.hidden.has(meta.id));
    return entry;
  }

  listValues() {
    if (!this.traces) return;
    const curves = this.traces.filter((trace) => trace.hovertemplate?.includes("%{y"));
    this.values.querySelector(".scroll")?.remove();
    if (this.values.open) this.values.append(valuesTable(curves, this.xAxis, this.yAxis));
  }

  // After a zoom, logarithmic axes need new ticks.
  retick(changes) {
    if (!Object.keys(changes).some((key) => key.includes("range"))) return;
    const logarithmic = ["xaxis", "yaxis"].filter((name) => this.target.layout[name].type === "log");
    const ticks = logarithmic.flatMap((name) => Object.entries(logTicks(this.target.layout[name].range)).map(([key, value]) => [`${name}.${key}`, value]));
    Plotly.relayout(this.target, Object.fromEntries(ticks));
  }

  async redraw() {
    const layout = {
      xaxis: structuredClone(this.xAxis), // zooming changes it
      yaxis: structuredClone(this.yAxis),
      margin: { l: 55, r: 10, t: 6, b: 45 },
      font: { family: "system-ui, sans-serif", size: 12 },
      showlegend: false,
      hovermode: "closest",
      hoverlabel: { namelength: -1 },
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger scrolls the page
    };
    const traces = this.traces.map((trace) => ({ ...trace, visible: this.shows(trace), showlegend: !!trace.meta.label }));
    const drawn = Plotly.react(this.target, traces, layout, CONFIG);
    this.listener ??= this.target.on("plotly_relayout", (changes) => this.retick(changes));
    await drawn;
  }

  save() {
    const picture = { data: this.target.data, layout: { ...this.target.layout, showlegend: true } };
    return Plotly.downloadImage(picture, { format: "png", width: 800, height: 500, scale: 2, filename: "chart" });
  }
}
