// What the cell and model pages share: Plotly in the page's own colours, redrawn when the data changes.

import { get } from "./live.js";

const dark = matchMedia("(prefers-color-scheme: dark)");
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`).trim();
export const column = (rows, name) => rows.map((row) => row[name]);

export function axis(title, more = {}) {
  const lines = { gridcolor: colour("line"), linecolor: colour("line"), zeroline: false };
  return { title: { text: title, standoff: 8, font: { size: 12 } }, automargin: true, ...lines, ...more };
}

export function line(name, x, y, tone, style = {}) {
  return { name, x, y, mode: "lines", line: { color: colour(tone), width: 2, ...style } };
}

export function dots(name, x, y, tone, style = {}) {
  return { name, x, y, mode: "markers", marker: { color: colour(tone), size: 4, ...style } };
}

// One closed shape for each unbroken run, so that a stretch with no forecast stays empty.
export function band(name, x, low, high) {
  const outline = [];
  let run = [];
  for (let i = 0; i <= x.length; i++) {
    if (low[i] != null && high[i] != null) run.push(i);
    else if (run.length) {
      outline.push(...run.map((k) => [x[k], low[k]]), ...run.reverse().map((k) => [x[k], high[k]]), [null, null]);
      run = [];
    }
  }
  const shape = { x: column(outline, 0), y: column(outline, 1), mode: "none", hoverinfo: "skip" };
  return { name, ...shape, fill: "toself", fillcolor: colour("blue-wash") };
}

// A dotted line across the whole plot, at a value of "x" or "y".
export function rule(along, value, text, tone, at = along === "x" ? "end" : "start") {
  const across = along === "x" ? "y" : "x";
  return {
    type: "line",
    [`${along}0`]: value, [`${along}1`]: value, [`${across}0`]: 0, [`${across}1`]: 1, [`${across}ref`]: "paper",
    line: { color: colour(tone), width: 1, dash: "dot" },
    label: {
      text, textposition: at, textangle: 0, font: { color: colour(tone) },
      xanchor: at === "end" ? "right" : "left", yanchor: along === "x" ? "top" : "bottom",
    },
  };
}

export function plot(id, traces, layout) {
  const element = document.getElementById(id);
  const shown = traces.filter((trace) => trace.y.some((value) => value != null));
  element.toggleAttribute("data-blank", !shown.length);
  if (!shown.length) return Plotly.purge(element);
  const style = {
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: colour("muted") },
    paper_bgcolor: colour("card"),
    plot_bgcolor: colour("card"),
    margin: { l: 50, r: 8, t: 8, b: 40 },
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", traceorder: "normal", itemsizing: "constant" },
    hoverlabel: { namelength: -1 },
    uirevision: "kept", // a refresh leaves the reader's zoom alone
    dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom", // a finger scrolls the page
  };
  Plotly.react(element, shown, { ...style, ...layout }, { displayModeBar: false, responsive: true });
}

// Draw from these API routes now, and whenever the page's revision changes. Returns a function that redraws.
export function keepDrawn(id, routes, draw) {
  let documents, drawnRevision;
  const redraw = () => documents && draw(...documents);
  async function load() {
    const { revision } = document.body.dataset;
    if (revision === drawnRevision) return;
    try {
      const answers = await Promise.all(routes.map((route) => get(`${route}?${new URLSearchParams({ id })}`)));
      if (answers.some((answer) => !answer.ok)) return;
      documents = await Promise.all(answers.map((answer) => answer.json()));
    } catch {
      return; // the page says when the server is away, and the next refresh tries again
    }
    drawnRevision = revision;
    redraw();
  }
  document.addEventListener("refreshed", load);
  dark.addEventListener("change", redraw);
  load();
  return redraw;
}
