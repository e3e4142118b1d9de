// Shows the view that the address names after its "#". So Back works, and a view can be bookmarked.

const [home, view, queryBox] = ["home", "view", "query"].map((id) => document.getElementById(id));
const comparisonsByAddress = new Map(overview.comparisons.map(({ scope }, place) => [comparisonAddress(scope), place]));
// Where the scorecard was scrolled to when it was left.
let homeScroll = 0;
// The timer of a search that has been typed and has not yet reached the address.
let pendingSearch = null;

const currentQuery = () => new URLSearchParams(location.hash.slice(1)).get("find") ?? "";

// Returns the elements of the address's view, or null for the scorecard.
async function currentView() {
  if (hasUnits && currentQuery().trim()) return lookupView(currentQuery());
  if (hasUnits && location.hash === "#largest") return largestView();
  return comparisonsByAddress.has(location.hash) ? detailsView(comparisonsByAddress.get(location.hash)) : null;
}

async function showView() {
  const address = location.hash;
  if (!pendingSearch && queryBox.value !== currentQuery()) queryBox.value = currentQuery();
  const failure = (error) => [navigation(), paragraph(`This browser cannot show the view (${error}). Try a newer one.`, "warning")];
  const elements = await currentView().catch(failure);
  // The reader may have moved on while the data were unpacked.
  if (address !== location.hash) return;
  if (!home.hidden) homeScroll = scrollY;
  view.replaceChildren();
  filled(view, { "data-address": address }, elements ?? []);
  [home.hidden, view.hidden] = [Boolean(elements), !elements];
  scrollTo(0, elements ? 0 : homeScroll);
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
