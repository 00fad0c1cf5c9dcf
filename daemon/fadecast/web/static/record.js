// The track record's chart: every forecast's error against the share of life at which it was issued.

import { axis, column, dots, keepDrawn, plain, plot, rule } from "./charts.js";

keepDrawn(() => `api/track_record${location.search}`, ({ forecasts }) => {
  const points = (name, held, backtest, ...style) => {
    const rows = forecasts.filter((row) => row.held === held && row.is_backtest === backtest);
    const trace = dots(name, column(rows, "life_percent"), column(rows, "error_percent"), ...style);
    return { ...trace, text: column(rows, "cell_id").map(plain), hovertemplate: "%{text}: %{y:+.1f} %<extra></extra>" };
  };
  const traces = [
    points("Interval held", 1, 0, "blue", { size: 6, opacity: 0.6 }),
    points("Missed", 0, 0, "red", { size: 6, symbol: "x" }),
    points("Backtest, held", 1, 1, "teal", { size: 6, symbol: "circle-open" }),
    points("Backtest, missed", 0, 1, "amber", { size: 6, symbol: "x-open" }),
  ];
  // A few wild early forecasts would otherwise flatten all the others.
  const sizes = forecasts.map((row) => Math.abs(row.error_percent)).sort((a, b) => a - b);
  const reach = Math.max(1.3 * sizes[Math.floor(0.97 * sizes.length)], 5);
  plot("errors", traces, {
    xaxis: axis("Life gone when the forecast was made, %", { range: [0, 101] }),
    yaxis: axis("Error, % of life", { range: [-Math.min(reach, 105), reach] }),
    shapes: [rule("y", 0, "", "muted")],
    showlegend: true,
  });
});
