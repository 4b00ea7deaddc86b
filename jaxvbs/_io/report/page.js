// The plots, and the choice of a track.

const data = JSON.parse(document.getElementById("data").textContent);
const figures = document.getElementById("figures");
const MOST_CURVES = 16; // at once; the rest come on request
const BLUE = "#1f66b0";
const BAND = "rgba(31, 102, 176, 0.22)";
const GUESS = "#c26a00";

// The golden angle keeps any count of neighbours apart.
const colour = (n) => `hsl(${(210 + 137.5 * n) % 360}, 70%, ${[42, 30, 54][n % 3]}%)`;
const pick = (values, rows) => rows.map((row) => values[row]);
const rowsWhere = (values, holds) => [...values.keys()].filter((row) => holds(values[row], row));

function element(parent, tag, text = "", className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { textContent: text, className }));
}

function draw(parent, kind, heading, traces, height, xaxis, yaxis, more = {}) {
  element(parent, "h3", heading);
  const plot = element(parent, "div", "", kind);
  const style = { automargin: true, zeroline: false, gridcolor: "#eee", exponentformat: "none" };
  const top = touch ? 48 + (more.showlegend ? 20 : 0) : 26; // for the buttons and the legend
  const layout = {
    height: height + top - 26,
    margin: { l: 44, r: 8, t: top, b: 30 },
    showlegend: false,
    dragmode: dragmode(),
    hovermode: "closest",
    hoverdistance: 40,
    hoverlabel: { bgcolor: "white", align: "left" },
    xaxis: { ...style, ...xaxis },
    yaxis: { ...style, ...yaxis },
    ...more,
  };
  // Only these buttons: Plotly's own set has one that uploads the chart.
  const modeBarButtons = [["zoomIn2d", "zoomOut2d", "autoScale2d", "toImage"]];
  const displayModeBar = touch || "hover";
  const config = { modeBarButtons, displayModeBar, doubleClick: "autosize", displaylogo: false, responsive: true };
  Plotly.newPlot(plot, traces, layout, config);
  zoomWith(plot, ["series", "noise"].includes(kind) ? ".series, .noise" : null);
  return plot;
}

const titled = (text) => ({ title: { text, standoff: 4, font: { size: 12 } } });

function timeAxis() {
  const axis = titled(data.axis.name);
  if (data.axis.dated) axis.type = "date";
  if (data.axis.ofDay) axis.tickformat = "%H:%M:%S";
  return axis;
}

// Plotly reads a bare number on a date axis in the reader's own zone, but text as it stands.
const onAxis = (times) =>
  data.axis.dated ? times.map((time) => new Date(time).toISOString().slice(0, -1)) : times;

const hasForecast = (view) => view.times[view.times.length - 1] > view.end;

function forecastShade(view) {
  if (!hasForecast(view)) return {};
  const [x0, x1] = onAxis([view.end, view.times[view.times.length - 1]]);
  const shade = { type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, fillcolor: "#e8e8e8", line: { width: 0 }, layer: "below" };
  const label = { text: "forecast", x: x1, xanchor: "right", yref: "paper", y: 0, yanchor: "bottom", showarrow: false };
  return { shapes: [shade], annotations: [{ ...label, font: { size: 11, color: "#555" } }] };
}

// The rows of a line through the steps that hold, with a null wherever it is broken.
function stepsWhere(count, holds) {
  const rows = [];
  for (let row = 1; row < count; row++) {
    if (!holds(row - 1, row)) continue;
    if (rows[rows.length - 1] !== row - 1) rows.push(...(rows.length ? [null] : []), row - 1);
    rows.push(row);
  }
  return rows;
}

// Rows with a null, and so a break in the line, wherever an angle wraps.
function unbroken(curve, rows) {
  const wraps = (row, i) => Math.abs(curve.mean[row] - curve.mean[rows[i - 1]]) > curve.turn / 2;
  return curve.turn ? rows.flatMap((row, i) => (wraps(row, i) ? [null, row] : [row])) : rows;
}

function layers(view, curve, x, y, rawX, rawY, text) {
  const at = (xs, ys, rows) => ({ x: pick(xs, rows), y: pick(ys, rows), text: pick(text, rows), hoverinfo: "text" });
  const gaps = new Set(curve.gaps);
  const kindOf = (from, to) => {
    if (view.times[to] > view.end) return "forecast";
    return gaps.has(from) || gaps.has(to) ? "guess" : "smoothed";
  };
  const line = (name, color, dash) => {
    const rows = stepsWhere(view.times.length, (from, to) => kindOf(from, to) === name);
    return { ...at(x, y, unbroken(curve, rows)), name, mode: "lines", line: { color, width: 1.8, dash } };
  };
  const measured = rowsWhere(rawY, (value) => value !== null);
  return [
    { ...at(rawX, rawY, measured), name: "measured", mode: "markers", marker: { color: "#aaa", size: 3.5 } },
    { ...at(rawX, rawY, view.outliers), name: "outlier", mode: "markers", marker: { color: "#d62728", symbol: "x", size: 7 } },
    line("smoothed", BLUE, "solid"),
    line("guess", GUESS, "6px,4px"),
    line("forecast", BLUE, "dot"),
  ];
}

function area(outlines) {
  const part = (i) => outlines.flatMap((outline) => [...outline.map((point) => point[i]), null]);
  return { x: part(0), y: part(1), name: "band", mode: "none", fill: "toself", fillcolor: BAND, hoverinfo: "skip" };
}

function band(curve, x) {
  const runs = [[]];
  for (const row of unbroken(curve, rowsWhere(curve.half, (half) => half !== null))) {
    row === null ? runs.push([]) : runs[runs.length - 1].push(row);
  }
  const edge = (rows, side) => rows.map((row) => [x[row], curve.mean[row] + side * curve.half[row]]);
  return area(runs.map((rows) => [...edge(rows, -1), ...edge(rows, 1).reverse()]));
}

// The dots lie below the band and the line, which they would otherwise hide.
const stacked = (region, [dots, ...rest]) => [dots, region, ...rest];

function drawPath(view, prefix) {
  const [east, north] = pick(view.curves, view.axes);
  const text = hovers(view, [east, north, ...(view.speed ? [view.speed] : [])]);
  const ends = [0, view.times.lastIndexOf(view.end)];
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
  const traces = stacked(area(view.ellipses), layers(view, east, east.mean, north.mean, east.measured, north.measured, text));
  const label = (curve) => titled(curve.unit ? `${curve.name} (${curve.unit})` : curve.name);
  const height = Math.min(560, figures.clientWidth);
  const scaleanchor = east.unit === north.unit ? "x" : false;
  draw(figures, "path", prefix ? `${prefix}the path` : "The path", [...traces, marks], height, label(east), { ...label(north), scaleanchor });
}

function drawCurve(view, curve) {
  const x = onAxis(view.times);
  const traces = layers(view, curve, x, curve.mean, x, curve.measured, hovers(view, [curve]));
  const ticks = curve.turn === 360 && Math.max(...curve.mean) - Math.min(...curve.mean) > 180 ? { dtick: 90 } : {};
  if (curve === view.speed) ticks.rangemode = "tozero";
  else if (curve.limits) ticks.autorangeoptions = { clipmin: curve.limits[0], clipmax: curve.limits[1] };
  draw(figures, "series", curve.title, stacked(band(curve, x), traces), 240, timeAxis(), ticks, forecastShade(view));
}

// Columns share a plot only if they are of one signal, and in one unit or of one point.
function drawNoise(view) {
  const groups = new Map();
  for (const curve of view.curves) {
    const key = curve.unit || (view.axes ? "" : curve.name);
    groups.set(key, [...(groups.get(key) || []), curve]);
  }
  for (const curves of groups.values()) {
    const traces = curves.map((curve, i) => ({
      x: onAxis(view.times),
      y: curve.noise,
      mode: "lines",
      line: { color: colour(i), width: 1.5 },
      name: curve.name,
      hovertemplate: `%{x}<br>${curve.name}: %{y:.3g} ${curve.unit}<extra></extra>`,
    }));
    const heading = `The sensor's noise in ${curves.map((curve) => curve.title).join(", ")}`;
    const legend = { showlegend: curves.length > 1, legend: { orientation: "h", y: 1, yanchor: "bottom" } };
    draw(figures, "noise", heading, traces, 190, timeAxis(), { rangemode: "tozero" }, { ...legend, ...forecastShade(view) });
  }
}

function drawViews(views) {
  let offered = false; // the close-up of the forecast
  let curves = 0;
  while (views.length && curves < MOST_CURVES) {
    const view = views.shift();
    const prefix = view.axes && !view.degrees && view.name !== data.tracks[view.track].name ? `${view.name}: ` : "";
    if (view.axes) drawPath(view, prefix);
    if (hasForecast(view) && !offered) {
      element(figures, "button", "Zoom to the forecast").onclick = () => zoomToForecast(view);
      offered = true;
    }
    for (const curve of [...(view.speed ? [view.speed] : []), ...view.curves]) drawCurve(view, curve);
    drawNoise(view);
    curves += view.curves.length;
  }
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
  if (overview) Plotly.restyle(overview, { "line.width": overview.data.map((trace) => (trace.meta === track ? 4 : 1.5)) });
  const views = data.views.filter((view) => view.track === track);
  document.getElementById("gap-key").hidden = !views.some((view) => view.curves.some((curve) => curve.gaps.length));
  document.getElementById("forecast-key").hidden = !views.some(hasForecast);
  drawViews(views);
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
  const traces = data.map.flatMap(({ track, name, guesses, path: [x, y] }) => {
    const guessed = new Set(guesses);
    return ["solid", "dot"].map((dash) => {
      const rows = stepsWhere(x.length, (from, to) => (guessed.has(from) || guessed.has(to)) === (dash === "dot"));
      const line = { color: colours.get(track), dash };
      return { x: pick(x, rows), y: pick(y, rows), meta: track, mode: "lines", line, hovertemplate: `${name}<extra></extra>` };
    });
  });
  const parent = document.getElementById("overview");
  const far = data.far ? ` (but for ${data.far} that lie${data.far > 1 ? "" : "s"} far away)` : "";
  const [x, y] = data.views.some((view) => view.degrees) ? ["east (m)", "north (m)"] : ["x", "y"];
  const height = Math.min(480, parent.clientWidth);
  overview = draw(parent, "map", `All paths${far}`, traces, height, titled(x), { ...titled(y), scaleanchor: "x" });
  overview.on("plotly_click", (event) => show(event.points[0].data.meta));
}
choose(buttons.length ? +buttons[0].dataset.track : data.views[0].track);
