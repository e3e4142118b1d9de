// The page's views: the scorecard, one comparison's details, and the lookup.

// The scorecard opens on this many comparisons, and the lookup on this many rows.
const SCORECARD_ROWS = 250;
const LOOKUP_ROWS = 40;
// The lookup names this many of the terms that it did not find.
const NAMED_UNKNOWN = 50;
const LIST_NAMES = { largest: "largest", called: "called", effects: "largest effects", contributors: "contributors" };

function scorecard() {
  const table = listedTable("scorecard", overview.scorecard);
  table.columns.unshift(comparisonColumn((row) => row));
  return new Table(table, [], SCORECARD_ROWS).element;
}

function digitsNote({ store }) {
  const text = `A saved ${overview.noun.one}'s figures have ${store.digits} significant digits. The effects table has all.`;
  return store.digits < SAVED_DIGITS && paragraph(text, "how");
}

function unitList({ name, total, columns, how }, comparison, units) {
  const rows = units.listed(comparison, name, total);
  const isCut = rows.length < total && (name === "largest" || name === "called");
  const kept = name === "largest" ? "the largest and the called" : "the surest";
  const limit = `To stay small, this page holds ${asCount(rows.length)} of these ${asCount(total)}: ${kept}. ${overview.howToAddUnits}`;
  const table = rows.length > 0 && new Table(units.table(LIST_NAMES[name], rows, columns), overview.comparisons[comparison].scope);
  return [table && paragraph(how, "how"), isCut && paragraph(limit, "limit"), table && table.element];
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

// Returns the link back to the scorecard, and links to the other comparisons of this one's group.
function navigation(comparison = null) {
  const groupOf = ({ scope }) => JSON.stringify(scope.slice(0, -2));
  const current = overview.comparisons[comparison];
  const others = current ? overview.comparisons.filter((one) => one !== current && groupOf(one) === groupOf(current)) : [];
  const links = others.slice(0, FIRST_ROWS).map(({ scope }) => nameLink(comparisonAddress(scope), title(scope.slice(-2))));
  return element("nav", {}, element("a", { href: "#" }, "← Scorecard"), links);
}

// Returns a button for each section, which scrolls to it.
function contents(sections) {
  const jumps = sections.map((section) => button(section.firstChild.textContent, "name", () => section.scrollIntoView()));
  return element("nav", { class: "contents", "aria-label": "Sections" }, jumps);
}

async function detailsView(comparison) {
  const [details, units] = await Promise.all([loadDetails(), hasUnits && loadUnits()]);
  const blocks = details[comparison].map((block) => blockElements(block, comparison, units));
  const heading = element("h2", {}, title(overview.comparisons[comparison].scope));
  const parts = blocks.flat();
  const sections = parts.filter((part) => part.matches("section"));
  if (sections.length) parts.splice(parts.indexOf(sections[0]), 0, contents(sections));
  return [navigation(comparison), heading, parts, units && digitsNote(units)];
}

// Returns what the lookup says where the page lacks some of the run's rows.
function heldNote(units) {
  const total = overview.comparisons.reduce((sum, one) => sum + one.units, 0);
  const text =
    `To stay small, this page holds ${asCount(units.store.nRows)} of the ${asCount(total)} rows of its comparisons: ` +
    `those of the largest and the called ${overview.noun.many}. ${overview.howToAddUnits}`;
  return units.store.nRows < total && paragraph(text, "limit");
}

function unitsView(units, heading, name, found, ...notes) {
  const table = found.length > 0 && [paragraph(overview.lookup.advice, "how"), new Table(units.lookup(name, found), [], LOOKUP_ROWS).element, digitsNote(units)];
  return [navigation(), element("h2", {}, heading), notes, table, heldNote(units)];
}

async function lookupView(query) {
  const units = await loadUnits();
  const { units: found, unknown, isPartial } = units.search().find(query);
  const { one, many } = overview.noun;
  const more = unknown.length > NAMED_UNKNOWN ? `, and ${asCount(unknown.length - NAMED_UNKNOWN)} more` : "";
  const notes = [
    unknown.length > 0 && paragraph(`No ${one} on this page has the key or name ${unknown.slice(0, NAMED_UNKNOWN).join(", ")}${more}.`, "warning"),
    isPartial && paragraph(`No ${one} has just this key or name. These have it as part of their name.`),
  ];
  const name = found.length === 1 ? `${one} ${units.store.keys.map((column) => column[found[0]]).join(" ")}` : many;
  return unitsView(units, `${counted(found.length, one, many)} found`, name, found, notes);
}

async function largestView() {
  const units = await loadUnits();
  const { many } = overview.noun;
  const how = `These ${many} have the most ${overview.firstSize} in any one comparison. They are listed whether or not they are called.`;
  return unitsView(units, `The largest ${many}`, `largest ${many}`, units.largest(), paragraph(how, "how"));
}
