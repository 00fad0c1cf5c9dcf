// The track record's chart: every forecast's error against the share of life at which it was issued.

import { axis, column, dots, keepDrawn, plain, plot, rule } from "./charts.js";

keepDrawn(() => `api/track_record${location.search}`, ({ forecasts }) => {
  const points = (name, held, ...style) => {
    const rows = forecasts.filter((row) => row.held === held);
    const trace = dots(name, column(rows, "life_percent"), column(rows, "error_percent"), ...style);
    return { ...trace, text: column(rows, "cell_id").map(plain), hovertemplate: "%{text}: %{y:+.1f} %<extra></extra>" };
  };
  const traces = [points("Interval held", 1, "blue", { size: 6, opacity: 0.5 }), points("Missed", 0, "red", { size: 6, symbol: "x" })];
  // A few wild early forecasts would otherwise flatten all the others.
  const sizes = forecasts.map((row) => Math.abs(row.error_percent)).sort((a, b) => a - b);
  const reach = Math.max(1.3 * sizes[Math.floor(0.97 * sizes.length)], 5);
  plot("errors", traces, {
    xaxis: axis("Life gone when the forecast was issued, %", { range: [0, 101] }),
    yaxis: axis("Error, % of life", { range: [-Math.min(reach, 105), reach] }),
    shapes: [rule("y", 0, "", "muted")],
    showlegend: true,
  });
});
