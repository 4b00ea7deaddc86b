// Zooming. All plots over time show the same span.

const drag = document.getElementById("drag");
const touch = matchMedia("(pointer: coarse), (max-width: 600px)").matches;
const plotsOf = (selector) => [...document.querySelectorAll(selector)];

// On a touch screen a swipe must scroll, unless zooming is asked for.
drag.checked = !touch;
const dragmode = () => (drag.checked ? "zoom" : false);
drag.onchange = () => plotsOf(".js-plotly-plot").forEach((plot) => Plotly.relayout(plot, { dragmode: dragmode() }));

const WHOLE_VIEW = { "xaxis.autorange": true, "yaxis.autorange": true };
let following = false; // whether the page, and not the reader, is changing the view

async function changeViews(plots, changeOf) {
  following = true;
  await Promise.all(plots.map((plot) => Plotly.relayout(plot, changeOf(plot))));
  following = false;
}

// A zoom cuts both axes of the plot that it is made in, so going back restores both in every plot.
function zoomWith(plot, selector) {
  plot.on("plotly_relayout", (change) => {
    if (following) return;
    const span = Object.entries(change).filter(([key]) => key.startsWith("xaxis."));
    if (change["xaxis.autorange"] || change["yaxis.autorange"]) {
      changeViews(selector ? plotsOf(selector) : [plot], () => ({ ...WHOLE_VIEW }));
    } else if (selector && span.length) {
      changeViews(plotsOf(selector).filter((other) => other !== plot), () => Object.fromEntries(span));
    }
  });
}

// After a long log the forecast is a sliver. This shows it beside twice as long a past.
function zoomToForecast(view) {
  const last = view.times[view.times.length - 1];
  const first = Math.max(view.times[0], view.end - 2 * (last - view.end));
  const span = onAxis([first, last]);
  changeViews(plotsOf(".series, .noise"), (plot) => {
    const values = plot.data.flatMap((trace) =>
      trace.y.filter((y, i) => Number.isFinite(y) && trace.x[i] >= span[0] && trace.x[i] <= span[1]),
    );
    const change = { "xaxis.range": [...span] };
    if (!values.length || plot.classList.contains("noise")) return change;
    const least = values.reduce((a, b) => Math.min(a, b));
    const most = values.reduce((a, b) => Math.max(a, b));
    const margin = (most - least) / 20 || 1;
    return { ...change, "yaxis.range": [least - margin, most + margin] };
  });
}
