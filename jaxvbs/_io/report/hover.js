// What the page says of the point under the pointer.

function when(time) {
  if (!data.axis.dated) return `${data.axis.name} = ${+time.toPrecision(10)}`;
  const text = new Date(time).toISOString().replace("T", " ").replace(/(\.000)?Z$/, "");
  return data.axis.ofDay ? text.slice(11) : text;
}

function told(curve, row) {
  if (curve.mean[row] === null) return `${curve.name} unknown`;
  const text = (value) => value.toFixed(Math.max(curve.digits - 1, 0));
  const half = curve.half[row] === null ? "" : ` ± ${text(curve.half[row])}`;
  const raw = curve.measured[row] === null ? "" : `, measured ${text(curve.measured[row])}`;
  return `${curve.name} ${text(curve.mean[row])}${half} ${curve.unit}${raw}`;
}

function toldPlaces(view, row) {
  const lines = [];
  for (const [label, places] of [["smoothed", view.degrees], ["measured", view.measuredDegrees]]) {
    if (places[row][0] === null) continue;
    lines.push(`${label} at ${places[row].map((degrees) => `${degrees.toFixed(6)}°`).join(", ")}`);
  }
  return lines;
}

function hovers(view, curves) {
  const outliers = new Set(view.outliers);
  const gaps = new Set(curves[0].gaps);
  return view.times.map((time, row) => {
    const lines = [when(time)];
    if (outliers.has(row)) lines.push("<b>outlier</b>, set aside");
    else if (time > view.end) lines.push("<b>forecast</b>");
    else if (gaps.has(row)) lines.push("<b>a guess</b>, in a gap");
    if (view.degrees) lines.push(...toldPlaces(view, row));
    return [...lines, ...curves.map((curve) => told(curve, row))].join("<br>");
  });
}
