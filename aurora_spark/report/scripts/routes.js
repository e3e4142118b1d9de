// Shows the view that the address names after its "#". So Back works, and a view can be bookmarked.

// This many views are kept as they were left, with their sorting, filters and place.
const KEPT_VIEWS = 20;

const [home, view, queryBox] = ["home", "view", "query"].map((id) => document.getElementById(id));
const comparisonsByAddress = new Map(overview.comparisons.map(({ scope }, place) => [comparisonAddress(scope), place]));
const runTitle = document.title;
const homeView = { content: home };
const keptViews = new Map();
// The view on show, and whether a link led to the next one, which then opens at its top.
let [shownView, followedLink] = [null, false];
// The timer of a search that has been typed and has not yet reached the address.
let pendingSearch = null;

const currentQuery = () => new URLSearchParams(location.hash.slice(1)).get("find") ?? "";
const fillHome = once(async () => document.getElementById("cards").replaceChildren(await cards()) ?? true);

// Returns the `title` and the `parts` of the address's view, or null for the first view.
async function described(address) {
  if (!address || address.startsWith("#find=")) return hasUnits && currentQuery().trim() ? lookupView(currentQuery()) : null;
  if (hasUnits && address === "#largest") return largestView();
  const comparison = comparisonsByAddress.get(address.split("?")[0]);
  return comparison === undefined ? absentView() : detailsView(comparison);
}

async function viewAt(address) {
  if (keptViews.has(address)) return keptViews.get(address);
  const found = await described(address);
  if (!found) return (await fillHome()) && homeView;
  keptViews.set(address, { title: found.title, content: element("div", {}, found.parts) });
  if (keptViews.size > KEPT_VIEWS) keptViews.delete(keptViews.keys().next().value);
  return keptViews.get(address);
}

function failedView(error) {
  const words = paragraph(`This browser cannot show the view (${error}). Try a newer one.`, "warning");
  return { content: element("div", {}, navigation(), words) };
}

// Puts the reader, and the keyboard's focus, where the view was left, or else at its start.
function arrive(next, address, isFirst) {
  const isReturn = next.scroll !== undefined && (next === homeView || !followedLink);
  const section = !isReturn && address.endsWith(CHOSEN_SUFFIX) && next.content.querySelector('[data-name="chosen"]')?.closest("section");
  scrollTo(0, isReturn ? next.scroll : 0);
  if (section) goTo(section);
  else if (!isFirst && document.activeElement !== queryBox) focusOn((isReturn && next.focus) || next.content.querySelector("h2"));
}

async function showView() {
  const address = location.hash;
  if (!pendingSearch && queryBox.value !== currentQuery()) queryBox.value = currentQuery();
  const next = await viewAt(address).catch(failedView);
  // The reader may have moved on while the data were unpacked.
  if (address !== location.hash) return;
  const [left, focus] = [shownView, document.activeElement];
  if (left) Object.assign(left, { scroll: scrollY, focus: left.content.contains(focus) && focus });
  view.replaceChildren(...(next === homeView ? [] : [next.content]));
  view.dataset.address = address;
  [home.hidden, view.hidden] = [next !== homeView, next === homeView];
  document.title = next.title ? `${next.title} · ${runTitle}` : runTitle;
  arrive(next, address, !left);
  [shownView, followedLink] = [next, false];
}

// Typing adds one entry to the history, however long the query.
function search() {
  pendingSearch = null;
  const address = queryBox.value ? lookupAddress(queryBox.value) : "#";
  if (currentQuery()) location.replace(location.href.split("#")[0] + address);
  else location.hash = address;
}

// In a notebook's frame, a link to "#..." would otherwise load the notebook's own address.
function followLink(event) {
  const address = event.target.closest("a")?.getAttribute("href");
  if (!address?.startsWith("#") || event.ctrlKey || event.metaKey || event.shiftKey) return;
  event.preventDefault();
  followedLink = address !== location.hash;
  location.hash = address;
}

history.scrollRestoration = "manual";
addEventListener("hashchange", showView);
addEventListener("click", followLink);
// Text that is inserted line by line makes one search, since browsers ignore a flood of changes to the address.
queryBox.addEventListener("input", () => (pendingSearch ??= setTimeout(search)));
queryBox.form.hidden = !hasUnits;
document.getElementById("scorecard").replaceChildren(scorecard());
showView();
