// A table that can be sorted, filtered and saved. Only the rows on view are elements, so its length costs little.

// A table opens on this many rows unless it is told otherwise, and each "Show more" adds up to MORE_ROWS.
const FIRST_ROWS = 10;
const MORE_ROWS = 250;
// More rows than this scroll in a box of their own, so that what follows stays in reach.
const UNBOXED_ROWS = 40;

const collator = new Intl.Collator(undefined, { numeric: true });

class Table {
  // `rows` are whatever the fields of the `columns` take. `matching` turns a query, and the test of whether a row has
  // its words, into the filter's test of a row.
  constructor({ name, columns, rows, matching }, scope = [], firstRows = FIRST_ROWS) {
    Object.assign(this, { name, columns, scope, firstRows, given: rows, sorted: rows, kept: rows });
    this.matching = matching ?? ((query, hasWords) => hasWords);
    this.body = element("tbody");
    this.headings = columns.map((column, place) => this.heading(column, place));
    this.box = element("div", { class: "rows" }, element("table", {}, element("thead", {}, element("tr", {}, this.headings)), this.body));
    this.more = button("Show more", "more", () => this.show(this.body.rows.length + MORE_ROWS));
    this.count = element("output");
    const footer = element("div", { class: "controls" }, this.more, button("Save as CSV", "save", () => this.save()), this.count);
    this.element = element("div", { class: "table", "data-name": name }, this.controls(), this.box, footer);
    this.show(firstRows);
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
  controls() {
    const choices = this.columns.flatMap(({ heading }, place) =>
      ["ascending", "descending"].map((order) => element("option", { value: `${place} ${order}` }, `${heading}, ${order}`)),
    );
    this.menu = element("select", { "aria-label": "Sort by" }, element("option", { value: "", disabled: "", selected: "" }, "Sort by"), choices);
    this.menu.addEventListener("change", () => this.sort(parseInt(this.menu.value), this.menu.value.endsWith("descending")));
    // A text area keeps the line breaks of a pasted list.
    this.filter = element("textarea", { rows: 1, placeholder: "Filter", "aria-label": "Filter", autocomplete: "off", spellcheck: "false" });
    this.filter.addEventListener("input", () => this.refresh());
    return this.given.length > 1 && element("div", { class: "controls" }, this.given.length > FIRST_ROWS && this.filter, this.menu);
  }

  // Returns the test of whether a row's text has all the words of any line of a query. A key is never matched in part.
  withWords(query) {
    const tests = query.split(/[\r\n]+/).filter((line) => line.trim()).map(hasWordsOf);
    const fields = this.columns.filter(({ form }) => !(form in NUMBER_FORMS) && form !== "unit").flatMap((column) => column.fields);
    const textOf = (row) => folded(fields.map(({ at }) => at(row)).filter((value) => typeof value === "string").join(" / "));
    return (row) => tests.some((matches) => matches(textOf(row)));
  }

  sort(place, descending) {
    const { form, fields } = this.columns[place];
    const isText = !(form in NUMBER_FORMS) && form !== "ordered";
    const keyOf = (row, position) => (form === "ordered" ? position : isText ? title(fields.map(({ at }) => at(row))) || null : shownValues(this.columns[place], row)[0]);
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

  refresh() {
    const query = this.filter.value.trim();
    this.kept = query ? this.sorted.filter(this.matching(query, this.withWords(query))) : this.sorted;
    this.body.replaceChildren();
    this.show(this.firstRows);
    this.box.scrollTop = 0;
  }

  show(nRows) {
    for (const row of this.kept.slice(this.body.rows.length, nRows)) {
      this.body.append(element("tr", {}, this.columns.map((column) => cell(column, row))));
    }
    const nShown = this.body.rows.length;
    this.box.classList.toggle("boxed", nShown > UNBOXED_ROWS);
    this.more.hidden = nShown === this.kept.length;
    const filtered = this.kept.length < this.given.length ? ` of ${counted(this.given.length, "row")}` : "";
    const kept = filtered ? asCount(this.kept.length) + filtered : counted(this.kept.length, "row");
    this.count.textContent = this.more.hidden ? kept : `${kept}; the first ${asCount(nShown)} are shown`;
  }

  // Every row that the filter keeps is saved, shown or not.
  save() {
    save(asCsv(this.columns, this.kept, this.scope), fileName(this.name, this.scope));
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
