// The cell page's charts.

import { axis, band, column, dots, keepDrawn, line, plot, ramp, remember, rule, threshold } from "./charts.js";

const TITLES = { day: "Day", cycle: "Cycle", throughput_ah: "Throughput, Ah" };
const UNITS = { soh_percent: "Health, %", discharge_ah: "Capacity, Ah", capacity_mah_g: "Capacity, mAh/g", capacity_mah_cm2: "Capacity, mAh/cm²" };
const ROLES = {
  other_conditions: ["Other conditions", "muted", { size: 3, opacity: 0.5 }],
  partial: ["Partial", "teal", { size: 4, opacity: 0.6, symbol: "triangle-down" }],
  formation: ["Formation", "violet", { size: 6, symbol: "diamond-open" }],
  outlier: ["Outlier", "amber", { size: 7, symbol: "circle-open" }],
  ignored: ["Ignored", "red", { size: 6, symbol: "x" }],
};
const NEAR_PERCENT = 12; // cycles that do not measure health widen the chart by at most so many points
const asked = new URLSearchParams(location.search);
const id = new URLSearchParams({ id: asked.get("id") });
const [axes, units, chooser, numbers] = ["axis", "unit", "feature", "numbers"].map((name) => document.getElementById(name));
const present = (values) => values.filter((value) => value != null).sort((a, b) => a - b);
let [along, upward] = [asked.get("axis"), asked.get("unit")];

// Where a row, which has a day or a cycle, lies on the chosen axis. Beyond the last cycle the recent pace goes on.
function placing(cycles) {
  return (row) => {
    if (row[along] != null) return row[along];
    const by = row.cycle != null ? "cycle" : "day";
    const known = cycles.filter((cycle) => cycle[by] != null && cycle[along] != null);
    if (row[by] == null || known.length < 2) return null;
    const next = known.findIndex((cycle) => cycle[by] >= row[by]);
    const [a, b] = next < 0 ? [known[Math.floor(0.9 * (known.length - 1))], known.at(-1)] : known.slice(Math.max(next - 1, 0));
    return a[along] + ((b[along] - a[along]) * (row[by] - a[by])) / (b[by] - a[by] || 1);
  };
}

function capacity({ status, cycles, forecast_curve }, place) {
  const references = cycles.filter((row) => row.role === "reference");
  // One point of health in the chosen unit, at the conditions of the last cycle that measured it.
  const last = references.findLast((row) => row.soh_percent > 0);
  const scale = last ? last[upward] / last.soh_percent : 1;
  const height = (row) => row[upward] ?? (status.capacity && (row.capacity * status.soh_percent) / status.capacity);
  const points = (rows, name, ...style) => dots(name, column(rows, along), rows.map(height), ...style);
  const measured = points(references, "Measured", "ink", { size: references.length > 60 ? 3.5 : 6 });
  const others = Object.entries(ROLES).map(([role, look]) => points(cycles.filter((row) => row.role === role), ...look));
  const [middle, low, high] = ["soh_percent", "soh_low", "soh_high"].map((name) => forecast_curve.map((row) => row[name] && scale * row[name]));
  const ahead = forecast_curve.map(place);
  const shapes = last ? [threshold(status.eol_percent, scale)] : [];
  if (status.knee_day != null) shapes.push(rule("x", place({ day: status.knee_day }), "Knee", "violet"));
  // What was measured keeps at least a sixth of the width, and sets the height together with the threshold.
  const now = place(cycles.at(-1) ?? status);
  const end = forecast_curve.length ? (place({ day: status.eol_day, cycle: status.eol_cycle }) ?? ahead.at(-1)) : now;
  const right = Math.min(Math.max(1.03 * now, end + 0.35 * (end - now)), 6 * now);
  const core = present([...measured.y, scale * (status.eol_percent - 2)]);
  const isNear = (y) => y > core[0] - scale * NEAR_PERCENT && y < core.at(-1) + scale * NEAR_PERCENT;
  const heights = present([...core, ...others.flatMap((trace) => trace.y).filter(isNear)]);
  plot("capacity", [band("90 % interval", ahead, low, high), ...others, measured, line("Forecast", ahead, middle, "blue", { width: 2.5 })], {
    xaxis: axis(TITLES[along], { range: [0, right] }),
    yaxis: axis(UNITS[upward], last ? { range: [heights[0] - scale, heights.at(-1) + 1.5 * scale] } : {}),
    shapes,
    showlegend: true,
    uirevision: along + upward,
  });
}

function history({ status, forecast_history }, place) {
  const rows = forecast_history.filter((row) => row.basis !== "observed");
  const hasDays = rows.some((row) => row.eol_day != null);
  const unit = (along === "day" && hasDays) || status.eol_cycle == null ? "day" : "cycle";
  const [end, low, high] = ["", "_low", "_high"].map((suffix) => column(rows, `eol_${unit}${suffix}`));
  const [issued, latest] = [rows.map(place), status[`eol_${unit}`] ?? end.findLast((value) => value != null)];
  const forecast = { ...line("Predicted end", issued, end, "blue"), mode: "lines+markers", marker: { size: 3 } };
  const backtests = dots("Backtest", issued, end.map((value, i) => (rows[i].is_backtest ? value : null)), "teal", { size: 6, symbol: "circle-open" });
  const reach = present([...end, ...low, ...high, latest]);
  // The present forecast can differ from the last one issued, after a pause or news from another cell.
  const now = dots("Now", [place(status)], [status.basis === "observed" ? null : status[`eol_${unit}`]], "ink", { size: 7 });
  plot("history", [{ ...band("90 % interval", issued, low, high), showlegend: false }, forecast, backtests, now], {
    xaxis: axis(`${TITLES[along]} of the forecast`, { rangemode: "nonnegative" }),
    yaxis: axis(`End of life, ${unit}`, { range: [0.9 * reach[0], Math.min(1.05 * reach.at(-1), 2.5 * latest)] }),
    shapes: status.basis === "observed" ? [rule("y", latest, "Observed", "red", "end")] : [],
    showlegend: true,
    uirevision: along,
  });
}

// One figure of each cycle. The odd cut-short cycle is drawn, but does not set the scale.
function trend(chart, title, cycles, name, scale, tone) {
  const values = cycles.map((row) => row[name] && scale * row[name]);
  const sorted = present(values);
  const [low, high] = [0.02, 0.98].map((share) => sorted[Math.round(share * (sorted.length - 1))]);
  const margin = Math.max(0.25 * (high - low), 0.001 * high);
  plot(chart, [dots(title, column(cycles, along), values, tone, { size: sorted.length > 60 ? 3.5 : 6 })], {
    xaxis: axis(TITLES[along], { rangemode: "nonnegative" }),
    yaxis: axis(title, { range: [low - margin, high + margin] }),
    uirevision: along,
  });
}

function features({ window_features }, place) {
  const name = chooser.value.replace(/^change_(.*)/, "$1_change");
  const percent = window_features.map((row) => (row[name] == null ? null : 100 * row[name]));
  const trace = line("Share", window_features.map(place), percent, "green");
  plot("features", [{ ...trace, mode: "lines+markers", marker: { size: 3 } }], {
    xaxis: axis(TITLES[along]),
    yaxis: axis("% of a 12 h window"),
    uirevision: name + along,
  });
}

// Offer only the columns that the cell has, and give the one to draw.
function offer(choice, wanted, cycles) {
  const buttons = [...choice.elements];
  for (const button of buttons) button.disabled = !cycles.some((row) => row[button.value] != null);
  const usable = buttons.filter((button) => !button.disabled);
  const chosen = usable.find((button) => button.value === wanted) ?? usable[0] ?? buttons[0];
  chosen.checked = true;
  return chosen.value;
}

function life(data) {
  [along, upward] = [offer(axes, along, data.cycles), offer(units, upward, data.cycles)];
  for (const chart of [capacity, history, features]) chart(data, placing(data.cycles));
  trend("efficiency", "Efficiency, %", data.cycles, "coulombic_efficiency", 100, "green");
  trend("resistance", "Resistance, mΩ", data.cycles, "resistance_ohm", 1000, "violet");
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

const wanted = () => new URLSearchParams(location.search).get("cycles")?.match(/\d{1,9}/g)?.slice(0, 8) ?? [];

function curves(cycles) {
  const traces = (x, y) =>
    cycles.flatMap(({ cycle, charge, discharge }, i) => {
      const both = (name) => [...(charge?.[name] ?? []), null, ...discharge[name]];
      return line(`Cycle ${cycle}`, both(x), both(y), ramp(i, cycles.length), { width: 1.6 });
    });
  const layout = (x, y) => ({ xaxis: axis(x), yaxis: axis(y), showlegend: true });
  plot("voltage", traces("capacity_ah", "voltage_v"), layout("Capacity, Ah", "Voltage, V"));
  plot("dqdv", traces("dqdv_voltage_v", "dqdv_ah_per_v"), layout("Voltage, V", "dQ/dV, Ah/V"));
  const missing = wanted().filter((number) => !cycles.some(({ cycle }) => cycle === +number));
  const none = cycles.length ? "" : "No whole cycle yet.";
  document.getElementById("missing").textContent = missing.length ? `No samples of cycle ${missing.join(", ")}.` : none;
}

if (innerWidth > 760) document.querySelector("details.notice")?.setAttribute("open", "");
const redraw = keepDrawn(() => `api/life?${id}`, life);
chooser.addEventListener("change", redraw);
axes.addEventListener("change", (event) => {
  remember("axis", (along = event.target.value));
  redraw();
});
units.addEventListener("change", (event) => {
  remember("unit", (upward = event.target.value));
  redraw();
});
keepDrawn(() => `api/samples?${id}`, samples);
if (numbers) {
  numbers.value = wanted().join(", ");
  const reload = keepDrawn(() => [`api/curves?${id}`, ...wanted()].join("&cycle="), curves);
  numbers.form.addEventListener("submit", (event) => {
    event.preventDefault();
    remember("cycles", numbers.value);
    reload();
  });
}
