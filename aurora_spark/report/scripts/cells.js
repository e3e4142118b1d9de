// How each form of column is shown. A cell shows the values of its column's fields together.

const NUMBER_FORMS = { lift: asLift, amount: asAmount, share: asShare, points: asPoints, level: asLevel, count: asCount };
// A chance this high is shown as "over 99%", since no model is certain.
const NEAR_CERTAIN = 0.99;
// The words for the column to quote, and for the other lift where the two disagree.
const QUOTES = { lift: "pooled lift", raw_lift: "own lift" };
const DISAGREEMENTS = { lift: "own data disagree", raw_lift: "the pooled lift disagrees" };

const title = (values) => values.filter((value) => !isMissing(value)).join(" / ");
const comparisonAddress = (scope) => `#${scope.map((value) => encodeURIComponent(value ?? "")).join("/")}`;
const comparisonName = (comparison) => title(overview.comparisons[comparison].names);
const lookupAddress = (query) => `#find=${encodeURIComponent(query)}`;
const small = (text) => text && element("small", {}, text);
const badge = (text, style) => element("span", { class: `badge ${style}` }, text);

// Returns the column that names each row's comparison, given the function that numbers it.
function comparisonColumn(comparisonOf) {
  const at = (place) => (row) => overview.comparisons[comparisonOf(row)].scope[place];
  const fields = overview.scopeNames.map((name, place) => ({ name, at: at(place) }));
  return { heading: "Comparison", form: "comparison", fields, words: (row) => comparisonName(comparisonOf(row)) };
}

// A figure is bold if a fourth field says that it is a clear change.
function withInterval(format) {
  return ([value, lower, upper, clearSign]) => {
    const figure = element(clearSign ? "b" : "span", {}, format(value));
    return [figure, !isMissing(lower) && [" ", small(`(${format(lower)} to ${format(upper)})`)]];
  };
}

// Long names are cut short on the screen, so the link's title has the whole.
const nameLink = (href, text) => element("a", { href, title: text, class: "name" }, text);

const CELLS = {
  text: ([text]) => text,
  ordered: ([text]) => text,
  comparison: (scope, words) => nameLink(comparisonAddress(scope), words),
  unit(values) {
    const key = values.slice(0, overview.keyNames.length).join(", ");
    const label = values[overview.keyNames.length];
    return [nameLink(lookupAddress(key), key), label && [" ", element("span", { class: "name", title: label }, label)]];
  },
  verdict([verdict, chance]) {
    if (verdict !== "up" && verdict !== "down") return verdict;
    return [badge(verdict, "called"), " ", small(chance > NEAR_CERTAIN ? "over 99% sure" : `${asShare(chance)} sure`)];
  },
  quote: ([name, disagree]) => [QUOTES[name], disagree === "yes" && [" ", small(DISAGREEMENTS[name])]],
  outcome: ([outcome, limit]) => [badge(outcome, outcome), " ", small(`limit ${asLimit(limit)}`)],
  warning: ([topics]) => badge(topics, "warned"),
  decision: ([decision]) => badge(decision, decision),
  lift: withInterval(asLift),
  amount: withInterval(asAmount),
  share: withInterval(asShare),
  points: withInterval(asPoints),
  level: ([value, basis]) => [asLevel(value), " ", small(basis)],
  count: ([value]) => asCount(value),
};

// Returns the values that a cell shows. A column may withhold a row's, which a saved file has all the same, and a field
// may be `shown` otherwise than it is saved.
function shownValues({ fields, isShown }, row) {
  return fields.map(({ at, shown = at }) => (isShown && !isShown(row) ? NaN : shown(row)));
}

// Returns the text by which a cell that is no number is sorted and filtered.
const cellWords = (column, row) => column.words?.(row) ?? title(shownValues(column, row).filter((value) => typeof value === "string"));

function cell(column, row) {
  const values = shownValues(column, row);
  const isEmpty = isMissing(values[0]) && column.form !== "comparison";
  const content = isEmpty ? column.missing : CELLS[column.form](values, column.words?.(row));
  const style = column.form in NUMBER_FORMS ? "number" : column.form;
  return element("td", { class: style, "data-heading": column.heading }, content);
}
