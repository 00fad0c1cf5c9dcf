// What the pages with charts share: Plotly in the page's own colours, redrawn when the data changes.

import { get } from "./live.js";
import "./saving.js";

const dark = matchMedia("(prefers-color-scheme: dark)");
const colour = (tone) => getComputedStyle(document.body).getPropertyValue(`--${tone}`).trim() || tone;
// From blue for the first of several lines to red for the last.
export const ramp = (i, count) => `hsl(${205 + Math.round((165 * i) / Math.max(count - 1, 1))}, 70%, ${dark.matches ? 68 : 48}%)`;
// Plotly reads tags and templates in names, and users' text must stay text.
export const plain = (text) => text.replace(/[&<>%]/g, (mark) => `&#${mark.charCodeAt()};`);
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
export function band(name, x, low, high, tone = "blue") {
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
  return { name, ...shape, fill: "toself", fillcolor: colour(`${tone}-wash`) };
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

export const threshold = (percent, scale = 1) => rule("y", scale * percent, `End of life, ${+percent?.toFixed(1)} %`, "red");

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
  // A moment later, when the charts beside it have been shown or hidden and its width is known.
  queueMicrotask(() => Plotly.react(element, shown, { ...style, ...layout }, { displayModeBar: false, responsive: true }));
}

// Keep a choice in the address, so that the view can be bookmarked.
export function remember(name, value) {
  const url = new URL(document.URL);
  url.searchParams.set(name, value);
  history.replaceState(null, "", url);
}

// Draw what `address()` answers now, and again when it or the page's revision changes. Returns a function that redraws.
export function keepDrawn(address, draw) {
  const version = () => document.body.dataset.revision + address();
  let answered, drawnVersion;
  async function load(always) {
    const wanted = version();
    if (wanted === drawnVersion) return always && draw(answered);
    let fresh;
    try {
      const answer = await get(address());
      fresh = answer.ok && (await answer.json());
    } catch {
      return; // the page says when the server is away, and the next refresh tries again
    }
    if (!fresh || wanted !== version()) return;
    [answered, drawnVersion] = [fresh, wanted];
    draw(answered);
  }
  document.addEventListener("refreshed", () => load(false));
  dark.addEventListener("change", load);
  load();
  return () => load(true);
}
