// The cell page's four charts.

import { axis, band, column, dots, keepDrawn, line, plot, rule } from "./charts.js";

const id = new URLSearchParams(location.search).get("id");
const chooser = document.getElementById("feature");

function capacity({ status, nominal_ah, discharges, forecast_curve }) {
  const points = (name, rows, ...style) => {
    const percent = rows.map((row) => nominal_ah && (100 * row.capacity_ah) / nominal_ah);
    return dots(name, column(rows, "day"), percent, ...style);
  };
  const measured = points("Measured", discharges.filter((row) => row.is_comparable), "ink", { size: 3.5 });
  const [day, middle, low, high] = ["day", "soh_percent", "soh_low", "soh_high"].map((name) => column(forecast_curve, name));
  const shapes = [rule("y", status.eol_percent, `End of life, ${status.eol_percent?.toFixed(0)} %`, "red")];
  if (status.knee_day != null) shapes.push(rule("x", status.knee_day, "Knee", "violet"));
  // Cut-short cycles and the far end of the band would otherwise set the scale.
  const top = [...measured.y, ...high].reduce((a, b) => Math.max(a, b), status.eol_percent) + 1;
  const bottom = measured.y.reduce((a, b) => Math.min(a, b), status.eol_percent - 2) - 1;
  plot(
    "capacity",
    [
      band("90 % interval", day, low, high),
      points("Partial, or at another rate", discharges.filter((row) => !row.is_comparable), "muted", { symbol: "circle-open" }),
      measured,
      line("Forecast", day, middle, "blue", { width: 2.5 }),
    ],
    { xaxis: axis("Day", { rangemode: "tozero" }), yaxis: axis("% of nominal capacity", { range: [bottom, top] }), shapes },
  );
}

function history({ status, forecast_history }) {
  const rows = forecast_history.filter((row) => row.basis !== "observed");
  const [day, end, low, high] = ["day", "eol_day", "eol_day_low", "eol_day_high"].map((name) => column(rows, name));
  const forecast = { ...line("Predicted end", day, end, "blue"), mode: "lines+markers", marker: { size: 3 } };
  plot("history", [band("90 % interval", day, low, high), forecast], {
    xaxis: axis("Day of the forecast"),
    yaxis: axis("End of life, day"),
    shapes: status.basis === "observed" ? [rule("y", status.eol_day, "Observed", "red", "end")] : [],
    showlegend: false,
  });
}

function features({ window_features }) {
  const name = chooser.value.replace(/^change_(.*)/, "$1_change");
  const percent = window_features.map((row) => (row[name] == null ? null : 100 * row[name]));
  const trace = line("Share", column(window_features, "day"), percent, "green");
  plot("features", [{ ...trace, mode: "lines+markers", marker: { size: 3 } }], {
    xaxis: axis("Day"),
    yaxis: axis("% of a 12 h window"),
    uirevision: name,
  });
}

function samples(recent) {
  const time = recent.time.map((seconds) => new Date(1000 * seconds).toISOString());
  const panels = [["current", "Current, A", "blue"], ["voltage", "Voltage, V", "green"], ["temperature", "Temp., °C", "amber"]]
    .filter(([name]) => recent[name].some((value) => value != null));
  const layout = { xaxis: axis("UTC", { anchor: `y${panels.length}` }), showlegend: false, hovermode: "x" };
  const traces = panels.map(([name, title, tone], i) => {
    const top = 1 - i / panels.length;
    layout[`yaxis${i ? i + 1 : ""}`] = axis(title, { domain: [Math.max(top - 0.88 / panels.length, 0), top] });
    const trace = line(title, time, recent[name], tone, { width: 1.5 });
    return { ...trace, yaxis: `y${i + 1}`, mode: time.length < 30 ? "lines+markers" : "lines" };
  });
  plot("samples", traces, layout);
}

const redraw = keepDrawn(id, ["api/cell", "api/samples"], (cell, recent) => {
  for (const chart of [capacity, history, features]) chart(cell);
  samples(recent);
});
chooser.addEventListener("change", redraw);
