// Keeps a page up to date. The server renders everything; this swaps in the parts marked data-live.

const REFRESH_MS = 5000;
const PATIENCE_MS = 20000;
const offline = document.getElementById("offline");
let newest = 0;
let timer;

export function get(address) {
  // fetch refuses an address with a password in it, which the page's own may have.
  const url = new URL(address, location.origin + location.pathname);
  return fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
}

async function refresh() {
  const turn = ++newest;
  clearTimeout(timer);
  try {
    const answer = await get(location.search);
    const page = new DOMParser().parseFromString(await answer.text(), "text/html");
    if (turn !== newest) return; // the reader has asked for something else since
    offline.hidden = "page" in page.body.dataset; // if not, a proxy has answered in its place
    if (offline.hidden) show(page);
  } catch {
    offline.hidden = false;
  }
  if (turn === newest && !document.hidden) timer = setTimeout(refresh, REFRESH_MS);
}

function show(page) {
  // Another kind of page altogether, as when an empty lab gets its first sample.
  if (page.body.dataset.page !== document.body.dataset.page) return location.reload();
  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    const folds = part.querySelectorAll("details");
    fresh?.querySelectorAll("details").forEach((fold, i) => (fold.open = folds[i]?.open));
    if (!fresh || part.isEqualNode(fresh)) continue;
    const focused = part.contains(document.activeElement) && document.activeElement.textContent;
    const scrolled = part.querySelector(".scroll")?.scrollLeft;
    part.replaceWith(fresh);
    if (scrolled) fresh.querySelector(".scroll")?.scrollTo(scrolled, 0);
    [...fresh.querySelectorAll("a")].find((link) => link.textContent === focused)?.focus({ preventScroll: true });
  }
  document.body.dataset.revision = page.body.dataset.revision;
  document.dispatchEvent(new Event("refreshed"));
}

function goTo(search, delayMs) {
  history.replaceState(null, "", new URL(`?${search}`, document.URL));
  newest++;
  clearTimeout(timer);
  timer = setTimeout(refresh, delayMs);
}

function filter(event) {
  event.preventDefault();
  const search = new URLSearchParams(location.search);
  search.delete("page");
  for (const [name, value] of new FormData(event.currentTarget)) search.set(name, value);
  goTo(search, 150); // once typing pauses
}

// Sorting and paging keep the reader's place on the page.
document.addEventListener("click", (event) => {
  const link = event.target.closest("a[data-in-place]");
  if (!link || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  goTo(new URLSearchParams(link.search), 0);
});
for (const kind of ["input", "submit"]) document.getElementById("filter")?.addEventListener(kind, filter);
document.addEventListener("visibilitychange", () => document.hidden || refresh());
timer = setTimeout(refresh, REFRESH_MS);
