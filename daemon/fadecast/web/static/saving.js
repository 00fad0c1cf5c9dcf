// A chart's picture, or the points that it draws, as a file.

const TEXT = document.createElement("textarea");

// A name was made plain for Plotly. A spreadsheet must not run it as a formula either.
function field(value) {
  if (typeof value !== "string") return value ?? "";
  TEXT.innerHTML = value;
  return `"${TEXT.value.replace(/^(?=\s*[=+\-@]|[\t\r])/, "'").replaceAll('"', '""')}"`;
}

function csv({ data, layout }) {
  const rows = data.flatMap(({ name, x, y, text }) => x.map((at, i) => [text ? `${text[i]}: ${name}` : name, at, y[i]]));
  const heading = ["Series", layout.xaxis.title.text, layout.yaxis2 ? "Value" : layout.yaxis.title.text];
  return [heading, ...rows.filter((row) => row[2] != null)].map((row) => row.map(field).join(",")).join("\r\n");
}

document.addEventListener("click", ({ target }) => {
  const chart = target.dataset.save && document.getElementById(target.dataset.chart);
  if (!chart?.data) return;
  const filename = `${document.querySelector("h1").textContent}-${chart.id}`.replace(/[^\p{L}\p{N}_-]+/gu, "_");
  if (target.dataset.save === "png") return Plotly.downloadImage(chart, { filename, width: 960, height: 540, scale: 2 });
  const href = URL.createObjectURL(new Blob(["\ufeff", csv(chart)], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: `${filename}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
});
