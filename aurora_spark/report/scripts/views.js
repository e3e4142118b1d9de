// The page's views: the scorecard, one comparison's details, and the lookup.

// The scorecard opens on this many comparisons.
const SCORECARD_ROWS = 250;
// The lookup opens on all the rows of its first LARGEST units, but on no fewer and no more rows than these.
const LOOKUP_ROWS = [40, 1000];
// The lookup names this many of the terms that it did not find.
const NAMED_UNKNOWN = 50;
const LIST_NAMES = { effects: "largest effects" };

function scorecard() {
  const table = listedTable("scorecard", overview.scorecard);
  table.columns.unshift(comparisonColumn((row) => row));
  return new Table(table, [], SCORECARD_ROWS).element;
}

function digitsNote({ store }) {
  const text = `A saved ${overview.noun.one}'s figures have ${store.digits} significant digits. The effects table has all.`;
  return store.digits < SAVED_DIGITS && paragraph(text, "how");
}

// Returns what a list says where the page holds only `nHeld` of its units. The short lists are always whole.
function cutNote({ name, total, howToGetAll }, nHeld) {
  const held = `this page holds ${asCount(nHeld)} of these ${asCount(total)}`;
  if (name === "chosen") return paragraph(`This list is not complete, and nor is its saved file: ${held}. ${howToGetAll}`, "warning");
  const kept = { largest: "the largest and the called", called: "the surest" }[name];
  return kept && paragraph(`To stay small, ${held}: ${kept}. ${overview.howToAddUnits}`, "limit");
}

function unitList(list, comparison, units) {
  const rows = units.listed(comparison, list.name, list.total);
  const isCut = rows.length < list.total;
  const described = units.table(LIST_NAMES[list.name] ?? list.name, rows, list.columns);
  // A part of the chosen units must not pass for all of them once it has left the page.
  if (isCut && list.name === "chosen") described.savedAs = `chosen, only ${rows.length} of ${list.total}`;
  const table = rows.length > 0 && new Table(described, overview.comparisons[comparison].scope);
  return [table && paragraph(list.how, "how"), isCut && cutNote(list, rows.length), table && table.element];
}

// Returns the elements of one of the blocks of blocks.py.
function blockElements(block, comparison, units) {
  const inner = (blocks) => blocks.flatMap((one) => blockElements(one, comparison, units)).filter(Boolean);
  if ("text" in block) return [paragraph(block.text, block.style)];
  if ("chart" in block) return [chartElement(block.chart)];
  if ("row" in block) return [element("div", { class: "row" }, inner(block.row))];
  if ("units" in block) return unitList(block.units, comparison, units);
  if ("table" in block) return [new Table(listedTable(block.table.name, block.table.columns), overview.comparisons[comparison].scope).element];
  const content = inner(block.blocks);
  if (!content.length) return [];
  if (block.folded) return [element("details", {}, element("summary", {}, block.panel), content)];
  return [block.panel ? element("section", {}, element("h3", {}, block.panel), content) : element("div", {}, content)];
}

// Returns the link back to the first view, and links to the other comparisons of this one's group.
function navigation(comparison = null) {
  const groupOf = ({ scope }) => JSON.stringify(scope.slice(0, -2));
  const current = overview.comparisons[comparison];
  const others = current ? overview.comparisons.filter((one) => one !== current && groupOf(one) === groupOf(current)) : [];
  const links = others.slice(0, FIRST_ROWS).map(({ scope, names }) => nameLink(comparisonAddress(scope), title(names.slice(-2))));
  return element("nav", {}, element("a", { href: "#" }, "← Overview"), links);
}

// Returns a button for each section, which leads to it.
function contents(sections) {
  const jumps = sections.map((section) => button(section.firstChild.textContent, "name", () => goTo(section)));
  return element("nav", { class: "contents", "aria-label": "Sections" }, jumps);
}

async function detailsView(comparison) {
  const [details, units] = await Promise.all([loadDetails(), hasUnits && loadUnits()]);
  const blocks = details[comparison].map((block) => blockElements(block, comparison, units));
  const heading = element("h2", {}, comparisonName(comparison));
  const parts = blocks.flat();
  const sections = parts.filter((part) => part.matches("section"));
  if (sections.length) parts.splice(parts.indexOf(sections[0]), 0, contents(sections));
  return { title: heading.textContent, parts: [navigation(comparison), heading, parts, units && digitsNote(units)] };
}

function absentView() {
  const title = "No such comparison";
  const words = "This page has nothing at this address. The link may be for another run, or for an experiment that the page leaves out.";
  return { title, parts: [navigation(), element("h2", {}, title), paragraph(words, "warning")] };
}

// Returns what the lookup says where the page lacks some of the run's rows.
function heldNote(units) {
  const total = overview.comparisons.reduce((sum, one) => sum + one.units, 0);
  const text =
    `To stay small, this page holds ${asCount(units.store.nRows)} of the ${asCount(total)} rows of its comparisons: ` +
    `those of the largest and the called ${overview.noun.many}. ${overview.howToAddUnits}`;
  return units.store.nRows < total && paragraph(text, "limit");
}

function unitsView(units, { title, heading = title, name }, found, ...notes) {
  const nFirst = found.slice(0, LARGEST).reduce((sum, unit) => sum + units.rowsByUnit().get(unit).length, 0);
  const firstRows = Math.min(Math.max(nFirst, LOOKUP_ROWS[0]), LOOKUP_ROWS[1]);
  const table = found.length > 0 && [new Table(units.lookup(name, found), [], firstRows).element, paragraph(overview.lookup.advice, "how"), digitsNote(units)];
  return { title, parts: [navigation(), element("h2", {}, heading), notes, table, heldNote(units)] };
}

async function lookupView(query) {
  const units = await loadUnits();
  const { units: found, unknown, offers, isPartial, hasOtherColumns } = units.search().find(query);
  const { one, many } = overview.noun;
  const more = unknown.length > NAMED_UNKNOWN ? `, and ${asCount(unknown.length - NAMED_UNKNOWN)} more` : "";
  const notes = [
    unknown.length > 0 && paragraph(`No ${one} on this page has the key or name ${unknown.slice(0, NAMED_UNKNOWN).join("; ")}${more}.`, "warning"),
    isPartial && paragraph(`No ${one} has just this key or name. These have it as part of their name.`),
    hasOtherColumns && paragraph(`Each line is read as one ${one}, from its start. To use another column, paste the header too.`),
    offers.length > 0 && element("nav", { "aria-label": "Other readings" }, offers.map(({ words, query }) => element("a", { href: lookupAddress(query) }, words))),
  ];
  const heading = `${counted(found.length, one, many)} found`;
  const name = found.length === 1 ? `${one} ${units.keyOf(found[0])}` : many;
  const title = found.length === 1 ? units.store.labels[found[0]] || capitalised(name) : heading;
  return unitsView(units, { title, heading, name }, found, notes);
}

async function largestView() {
  const units = await loadUnits();
  const [{ many }, largest] = [overview.noun, units.largest()];
  const how = `These ${many} have the most ${overview.firstSize} in any one comparison. They are listed whether or not they are called.`;
  const links = largest.map((unit) => nameLink(lookupAddress(units.keyOf(unit)), units.store.labels[unit] || units.keyOf(unit)));
  const words = { title: `The largest ${many}`, name: `largest ${many}` };
  return unitsView(units, words, largest, paragraph(how, "how"), element("nav", { "aria-label": words.title }, links));
}
