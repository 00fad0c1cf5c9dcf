// The model page's chart: training windows, and each sub-model's line between its break points.

import { axis, dots, keepDrawn, line, plot, rule } from "./charts.js";

const { model: id, feature } = document.getElementById("fit").dataset;

keepDrawn(() => `api/model?${new URLSearchParams({ id })}`, ({ submodels, feature_means, training_rows }) => {
  const x = submodels.flatMap(({ low, high }) => [low, high, null]);
  const y = submodels.flatMap(({ low, high, intercept, weights }) => {
    const at = (first) => weights.reduce((sum, weight, i) => sum + weight * (i ? feature_means[i] : first), intercept);
    return [at(low), at(high), null];
  });
  plot(
    "fit",
    [
      dots("Training windows", training_rows.first_feature, training_rows.delta_q, "muted", { opacity: 0.45 }),
      line("Sub-models", x, y, "blue", { width: 3 }),
    ],
    {
      xaxis: axis(innerWidth > 600 ? feature : "The first feature"),
      yaxis: axis("ΔQ, % of nominal"),
      shapes: submodels.slice(1).map(({ low }) => rule("x", low, "", "violet")),
    },
  );
});
