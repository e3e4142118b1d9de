// A table that can be sorted, filtered and saved. Only the rows on view are elements, so its length costs little.

// A table opens on this many rows unless it is told otherwise, and each "Show more" adds up to MORE_ROWS.
const FIRST_ROWS = 10;
const MORE_ROWS = 100;
// A table of up to this many rows is read at a glance, and has a filter only if it lists units.
const UNFILTERED_ROWS = 5;

const collator = new Intl.Collator(undefined, { numeric: true });

class Table {
  // `rows` are whatever the fields of the `columns` take. In a table of units, `matching` turns a query and the rows'
  // words into the filter's test of a row.
  constructor({ name, columns, rows, matching, savedAs = name }, scope = [], firstRows = FIRST_ROWS) {
    Object.assign(this, { savedAs, columns, scope, firstRows, nWanted: firstRows, given: rows, sorted: rows, kept: rows });
    const worded = columns.filter(({ form }) => !(form in NUMBER_FORMS) && form !== "unit" && form !== "quote");
    const words = new RowWords(rows, (row) => title(worded.map((column) => cellWords(column, row))));
    this.matching = (query) => (matching ? matching(query, words) : words.matching(query));
    this.body = element("tbody");
    this.headings = columns.map((column, place) => this.heading(column, place));
    const box = element("div", { class: "rows" }, element("table", {}, element("thead", {}, element("tr", {}, this.headings)), this.body));
    this.more = button("Show more", "more", () => this.showMore());
    this.fewer = button("Show fewer", "fewer", () => this.showFewer());
    this.count = element("output");
    const footer = element("div", { class: "controls" }, this.more, this.fewer, button("Save as CSV", "save", () => this.save()), this.count);
    const hasFilter = Boolean(matching) || rows.length > UNFILTERED_ROWS;
    this.element = element("div", { class: "table", "data-name": name }, this.controls(hasFilter), box, footer);
    this.show();
  }

  heading(column, place) {
    const isNumber = column.form in NUMBER_FORMS;
    const heading = element("th", { scope: "col", class: isNumber ? "number" : "" });
    const turn = () => {
      const before = heading.getAttribute("aria-sort");
      this.sort(place, before ? before === "ascending" : isNumber);
    };
    heading.append(button(column.heading, "", turn));
    return heading;
  }

  // On a narrow screen the rows are cards with no headings above them, and a menu sorts them.
  controls(hasFilter) {
    const choices = this.columns.flatMap(({ heading }, place) =>
      ["ascending", "descending"].map((order) => element("option", { value: `${place} ${order}` }, `${heading}, ${order}`)),
    );
    this.menu = element("select", { "aria-label": "Sort by" }, element("option", { value: "", disabled: "", selected: "" }, "Sort by"), choices);
    this.menu.addEventListener("change", () => this.sort(parseInt(this.menu.value), this.menu.value.endsWith("descending")));
    this.filter = filterBox("Filter");
    this.filter.addEventListener("input", () => this.refresh());
    return this.given.length > 1 && element("div", { class: "controls" }, hasFilter && this.filter, this.menu);
  }

  sort(place, descending) {
    const { form } = this.columns[place];
    const isText = !(form in NUMBER_FORMS) && form !== "ordered";
    const keyOf = (row, position) => (form === "ordered" ? position : isText ? cellWords(this.columns[place], row) || null : shownValues(this.columns[place], row)[0]);
    const keyed = this.given.map((row, position) => ({ row, key: keyOf(row, position) }));
    const compare = isText ? collator.compare : (a, b) => (a > b) - (a < b);
    const known = keyed.filter(({ key }) => !isMissing(key)).sort((a, b) => (descending ? compare(b.key, a.key) : compare(a.key, b.key)));
    this.sorted = [...known, ...keyed.filter(({ key }) => isMissing(key))].map(({ row }) => row);

    const order = descending ? "descending" : "ascending";
    for (const heading of this.headings) heading.removeAttribute("aria-sort");
    this.headings[place].setAttribute("aria-sort", order);
    this.menu.value = `${place} ${order}`;
    this.refresh();
  }

  // As many rows stay on view as before, so the page keeps its length and the reader's place.
  refresh() {
    const query = this.filter.value;
    this.kept = query.trim() ? this.sorted.filter(this.matching(query)) : this.sorted;
    this.body.replaceChildren();
    this.show();
  }

  showMore() {
    const [nBefore, place] = [this.body.rows.length, scrollY];
    this.nWanted += MORE_ROWS;
    this.show();
    focusOn(this.body.rows[nBefore]);
    scrollTo(0, place);
  }

  showFewer() {
    this.nWanted = this.firstRows;
    this.refresh();
    this.more.focus();
  }

  show() {
    for (const row of this.kept.slice(this.body.rows.length, this.nWanted)) {
      this.body.append(element("tr", {}, this.columns.map((column) => cell(column, row))));
    }
    const nShown = this.body.rows.length;
    [this.more.hidden, this.fewer.hidden] = [nShown === this.kept.length, nShown <= this.firstRows];
    const filtered = this.kept.length < this.given.length ? ` of ${counted(this.given.length, "row")}` : "";
    const kept = filtered ? asCount(this.kept.length) + filtered : counted(this.kept.length, "row");
    this.count.textContent = this.more.hidden ? kept : `${kept}; the first ${asCount(nShown)} are shown`;
  }

  // Every row that the filter keeps is saved, shown or not.
  save() {
    save(asCsv(this.columns, this.kept, this.scope), fileName(this.savedAs, this.scope));
  }
}

// Returns a table as blocks.py writes it, whose rows are the positions in its fields' values.
function listedTable(name, columns) {
  const withReaders = ({ form, fields }) =>
    fields.map(({ name, values }) => ({
      name,
      // JSON has no infinity, so that is written as text.
      at: (row) => (form in NUMBER_FORMS ? Number(values[row] ?? NaN) : values[row]),
    }));
  const rows = range(0, columns[0].fields[0].values.length);
  return { name, rows, columns: columns.map((column) => ({ ...column, fields: withReaders(column) })) };
}
