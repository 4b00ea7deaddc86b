"use strict";

const data = JSON.parse(document.getElementById("data").textContent);
const [figures, drag] = ["figures", "drag"].map((id) => document.getElementById(id));
const MOST_CURVES = 16; // at once; the rest come on request
const BLUE = "#1f66b0";
const BAND = "rgba(31, 102, 176, 0.22)";

// On a touch screen a swipe must scroll, unless zooming is asked for.
drag.checked = !matchMedia("(pointer: coarse), (max-width: 600px)").matches;
const dragmode = () => (drag.checked ? "zoom" : false);
const plots = () => [...document.querySelectorAll(".js-plotly-plot")];
drag.onchange = () => plots().forEach((plot) => Plotly.relayout(plot, { dragmode: dragmode() }));

// The golden angle keeps any count of neighbours apart.
const colour = (n) => `hsl(${(210 + 137.5 * n) % 360}, 70%, ${[42, 30, 54][n % 3]}%)`;
const pick = (values, rows) => rows.map((row) => values[row]);
const rowsWhere = (values, holds) => [...values.keys()].filter((row) => holds(values[row], row));

function element(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function draw(parent, kind, heading, traces, height, xaxis, yaxis) {
  element(parent, "h3", heading);
  const plot = element(parent, "div", "", kind);
  const style = { automargin: true, zeroline: false, gridcolor: "#eee", exponentformat: "none" };
  const layout = {
    height,
    margin: { l: 44, r: 8, t: 26, b: 30 },
    showlegend: false,
    dragmode: dragmode(),
    hovermode: "closest",
    hoverdistance: 40,
    hoverlabel: { bgcolor: "white", align: "left" },
    xaxis: { ...style, ...xaxis },
    yaxis: { ...style, ...yaxis },
  };
  // Only these buttons: Plotly's own set has one that uploads the chart.
  const modeBarButtons = [["zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]];
  Plotly.newPlot(plot, traces, layout, { modeBarButtons, displaylogo: false, responsive: true });
  return plot;
}

const titled = (text) => ({ title: { text, standoff: 4, font: { size: 12 } } });

function timeAxis() {
  const axis = titled(data.axis.name);
  if (data.axis.dated) axis.type = "date";
  if (data.axis.ofDay) axis.tickformat = "%H:%M:%S";
  return axis;
}

function when(time) {
  if (!data.axis.dated) return `${data.axis.name} = ${+time.toPrecision(10)}`;
  const text = new Date(time).toISOString().replace("T", " ").replace(/(\.000)?Z$/, "");
  return data.axis.ofDay ? text.slice(11) : text;
}

// Plotly reads a bare number on a date axis in the reader's own zone, but text as it stands.
const onAxis = (times) =>
  data.axis.dated ? times.map((time) => new Date(time).toISOString().slice(0, -1)) : times;

function told(curve, row) {
  const text = (value) => value.toFixed(Math.max(curve.digits - 1, 0));
  const half = curve.half[row] === null ? "" : ` ± ${text(curve.half[row])}`;
  const raw = curve.measured[row] === null ? "" : `, measured ${text(curve.measured[row])}`;
  return `${curve.name} ${text(curve.mean[row])}${half} ${curve.unit}${raw}`;
}

function hovers(view, curves) {
  return view.times.map((time, row) => {
    const lines = [when(time) + (time > view.end ? " (forecast)" : "")];
    if (view.degrees) lines.push(`${view.degrees[row].map((x) => x.toFixed(6)).join("°, ")}°`);
    return [...lines, ...curves.map((curve) => told(curve, row))].join("<br>");
  });
}

// Rows with a null, and so a break in the line, wherever an angle wraps.
function unbroken(curve, rows) {
  const wraps = (row, i) => i && Math.abs(curve.mean[row] - curve.mean[rows[i - 1]]) > curve.turn / 2;
  return curve.turn ? rows.flatMap((row, i) => (wraps(row, i) ? [null, row] : [row])) : rows;
}

function layers(view, x, y, rawX, rawY, text, broken = (rows) => rows) {
  const at = (xs, ys, rows) => ({ x: pick(xs, rows), y: pick(ys, rows), text: pick(text, rows), hoverinfo: "text" });
  const line = (holds, dash) => ({
    ...at(x, y, broken(rowsWhere(view.times, holds))),
    mode: "lines",
    line: { color: BLUE, width: 1.8, dash },
  });
  const measured = rowsWhere(rawY, (value) => value !== null);
  return [
    { ...at(rawX, rawY, measured), name: "measured", mode: "markers", marker: { color: "#aaa", size: 3.5 } },
    { ...at(rawX, rawY, view.outliers), name: "outlier", mode: "markers", marker: { color: "#d62728", symbol: "x", size: 7 } },
    { ...line((time) => time <= view.end, "solid"), name: "smoothed" },
    { ...line((time) => time >= view.end, "dot"), name: "forecast" },
  ];
}

function area(outlines) {
  const part = (i) => outlines.flatMap((outline) => [...outline.map((point) => point[i]), null]);
  return { x: part(0), y: part(1), name: "band", mode: "none", fill: "toself", fillcolor: BAND, hoverinfo: "skip" };
}

function band(curve, x) {
  const runs = [[]];
  for (const row of unbroken(curve, rowsWhere(curve.half, (half) => half !== null))) {
    row === null ? runs.push([]) : runs.at(-1).push(row);
  }
  const edge = (rows, side) => rows.map((row) => [x[row], curve.mean[row] + side * curve.half[row]]);
  return area(runs.map((rows) => [...edge(rows, -1), ...edge(rows, 1).reverse()]));
}

// The dots lie below the band and the line, which they would otherwise hide.
const stacked = (region, [dots, ...rest]) => [dots, region, ...rest];

function drawPath(view, prefix) {
  const [east, north] = pick(view.curves, view.axes);
  const text = hovers(view, [east, north, ...(view.speed ? [view.speed] : [])]);
  const ends = [0, view.times.findLastIndex((time) => time <= view.end)];
  const marks = {
    x: pick(east.mean, ends),
    y: pick(north.mean, ends),
    name: "ends",
    mode: "markers+text",
    text: ["start", "end"],
    textposition: ["top left", "bottom right"],
    marker: { color: ["#188038", "#222"], symbol: ["circle", "square"], size: 10 },
    cliponaxis: false,
    hoverinfo: "skip",
  };
  const traces = stacked(area(view.ellipses), layers(view, east.mean, north.mean, east.measured, north.measured, text));
  const label = (curve) => titled(curve.unit ? `${curve.name} (${curve.unit})` : curve.name);
  const height = Math.min(560, figures.clientWidth);
  const scaleanchor = east.unit === north.unit ? "x" : false;
  draw(figures, "path", prefix ? `${prefix}the path` : "The path", [...traces, marks], height, label(east), { ...label(north), scaleanchor });
}

function drawCurve(view, curve) {
  const x = onAxis(view.times);
  const traces = layers(view, x, curve.mean, x, curve.measured, hovers(view, [curve]), (rows) => unbroken(curve, rows));
  const ticks = curve.turn === 360 && Math.max(...curve.mean) - Math.min(...curve.mean) > 180 ? { dtick: 90 } : {};
  if (curve === view.speed) ticks.rangemode = "tozero";
  return draw(figures, "series", curve.title, stacked(band(curve, x), traces), 240, timeAxis(), ticks);
}

// Columns share a plot only if they are of one signal, and in one unit or of one point.
function drawNoise(view) {
  const groups = Map.groupBy(view.curves, (curve) => curve.unit || (view.axes ? "" : curve.name));
  return [...groups.values()].map((curves) => {
    const traces = curves.map((curve, i) => ({
      x: onAxis(view.times),
      y: curve.noise,
      mode: "lines",
      line: { color: colour(i), width: 1.5 },
      name: curve.name,
      hovertemplate: `%{x}<br>${curve.name}: %{y:.3g} ${curve.unit}<extra></extra>`,
    }));
    const heading = `The sensor's noise in ${curves.map((curve) => curve.title).join(", ")}`;
    const plot = draw(figures, "noise", heading, traces, 190, timeAxis(), { rangemode: "tozero" });
    Plotly.relayout(plot, { showlegend: curves.length > 1, legend: { orientation: "h", y: 1, yanchor: "bottom" } });
    return plot;
  });
}

function zoomTogether(timed) {
  let busy = false;
  for (const plot of timed) {
    plot.on("plotly_relayout", async (change) => {
      const own = Object.entries(change).filter(([key]) => key.startsWith("xaxis."));
      if (busy || !own.length) return;
      busy = true;
      const others = timed.filter((other) => other !== plot);
      await Promise.all(others.map((other) => Plotly.relayout(other, Object.fromEntries(own))));
      busy = false;
    });
  }
}

function drawViews(views) {
  const timed = [];
  let curves = 0;
  while (views.length && curves < MOST_CURVES) {
    const view = views.shift();
    const prefix = view.axes && !view.degrees && view.name !== data.tracks[view.track].name ? `${view.name}: ` : "";
    if (view.axes) drawPath(view, prefix);
    for (const curve of [...(view.speed ? [view.speed] : []), ...view.curves]) timed.push(drawCurve(view, curve));
    timed.push(...drawNoise(view));
    curves += view.curves.length;
  }
  zoomTogether(timed);
  if (!views.length) return;
  const more = element(figures, "button", `Draw more (${views.length} left)`);
  more.onclick = () => (more.remove(), drawViews(views));
}

const buttons = [...document.querySelectorAll("button[data-track]")];
const colours = new Map(buttons.map((button, n) => [+button.dataset.track, colour(n)]));
let overview = null;

function choose(track) {
  figures.querySelectorAll(".js-plotly-plot").forEach((plot) => Plotly.purge(plot));
  figures.replaceChildren();
  for (const button of buttons) button.setAttribute("aria-pressed", +button.dataset.track === track);
  if (buttons.length) {
    document.getElementById("chosen").textContent = data.tracks[track].name;
    document.getElementById("about").textContent = data.tracks[track].about;
  }
  if (overview) Plotly.restyle(overview, { "line.width": data.map.map((own) => (own.track === track ? 4 : 1.5)) });
  drawViews(data.views.filter((view) => view.track === track));
}

function show(track) {
  choose(track);
  document.getElementById("chosen").scrollIntoView();
}

for (const button of buttons) {
  button.style.setProperty("--colour", colours.get(+button.dataset.track));
  button.onclick = () => show(+button.dataset.track);
}

if (data.map.length > 1) {
  const traces = data.map.map(({ track, name, path: [x, y] }) => (
    { x, y, mode: "lines", line: { color: colours.get(track) }, hovertemplate: `${name}<extra></extra>` }
  ));
  const parent = document.getElementById("overview");
  const far = data.far ? ` (but for ${data.far} that lie${data.far > 1 ? "" : "s"} far away)` : "";
  const [x, y] = data.views.some((view) => view.degrees) ? ["east (m)", "north (m)"] : ["x", "y"];
  const height = Math.min(480, parent.clientWidth);
  overview = draw(parent, "map", `All paths${far}`, traces, height, titled(x), { ...titled(y), scaleanchor: "x" });
  overview.on("plotly_click", (event) => show(data.map[event.points[0].curveNumber].track));
}
choose(buttons.length ? +buttons[0].dataset.track : data.views[0].track);
