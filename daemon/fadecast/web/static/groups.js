// The groups' chart: each group's mean health, its spread and its forecast.

import { axis, band, keepDrawn, line, plain, plot, threshold } from "./charts.js";

const TONES = ["blue", "amber", "green", "violet", "red", "teal"];
const choices = document.getElementById("choices");
const thresholds = JSON.parse(choices.dataset.thresholds);

keepDrawn(() => `api/groups${location.search}`, ({ unit, groups }) => {
  const traces = groups.flatMap(({ name, overlay: one }, i) => {
    const [tone, words] = [TONES[i % TONES.length], plain(name)];
    const parts = [
      band(`${words}, spread`, one.age, one.low, one.high, tone),
      line(words, one.age, one.mean, tone, { width: 2.5 }),
      // More than two bands of forecast would cover one another.
      ...(groups.length <= 2 ? [{ ...band(`${words}, 90 % interval`, one.forecast_age, one.forecast_low, one.forecast_high, tone), opacity: 0.5 }] : []),
      line(`${words}, forecast`, one.forecast_age, one.forecast_mean, tone, { dash: "dot" }),
    ];
    return parts.map((part) => ({ ...part, legendgroup: `${i}`, showlegend: part.name === words }));
  });
  const all = (name) => groups.flatMap(({ overlay }) => overlay[name]).filter((value) => value != null);
  const now = Math.max(...all("age"));
  const right = Math.min(Math.max(1.02 * now, ...groups.map((group) => 1.1 * group.median_life)), 6 * now);
  const bottom = Math.min(...all("low"), ...thresholds) - 2;
  plot("overlay", traces, {
    xaxis: axis(unit === "days" ? "Day" : "Cycle", { range: [0, right] }),
    yaxis: axis("Health, %", { range: [bottom, Math.max(...all("high")) + 1] }),
    shapes: thresholds.map(threshold),
    showlegend: true,
  });
});

choices.addEventListener("change", () => choices.submit());
