// The tables of units, from the page's store. A row is a position in the store's columns.

// "The ten largest" lists this many units.
const LARGEST = 10;
// The page keeps the word "unclear" for guardrails. A saved file has the verdict as the tables do.
const VERDICT_WORDS = { unclear: "cannot tell" };

const tableName = (name) => overview.tableNames[name] ?? name;

class Units {
  constructor(store) {
    this.store = store;
    this.search = once(() => new UnitSearch(store));
    this.rowsByUnit = once(() => {
      const index = new Map();
      store.columns.unit.forEach((unit, row) => addTo(index, unit, row));
      return index;
    });
  }

  // Returns the function that gives a row's value of a column of `effects`, or of one that follows from those.
  reader(name) {
    const { columns, verdicts, quotes, labels } = this.store;
    const derived = {
      label: (row) => labels[columns.unit[row]],
      verdict: (row) => verdicts[columns.verdict[row]],
      quote: (row) => tableName(quotes[columns.quote[row]]),
      chosen: (row) => ["false", "true"][columns.chosen[row]],
      lifts_disagree: (row) => (columns.disagree[row] ? "yes" : "no"),
      control_basis: (row) => overview.comparisons[columns.comparison[row]].basis || null,
      mix_contribution: (row) => columns.contribution[row] - columns.rate_contribution[row],
    };
    return derived[name] ?? ((row) => columns[name][row]);
  }

  field(name) {
    const [at, { columns, quotes }] = [this.reader(name), this.store];
    // Weights make a count fractional, which would puzzle a reader.
    const isCount = (row) => overview.comparisons[columns.comparison[row]].hasWholeSizes && at(row) >= 0.5;
    const shown = {
      verdict: (row) => VERDICT_WORDS[at(row)] ?? at(row),
      quote: (row) => quotes[columns.quote[row]],
      chosen: (row) => ["no", "yes"][columns.chosen[row]],
      unit_size: (row) => (isCount(row) ? Math.round(at(row)) : at(row)),
    };
    return { name: tableName(name), at, shown: shown[name] };
  }

  nameColumn() {
    const { keys, labels, columns } = this.store;
    const fields = overview.keyNames.map((name, place) => ({ name, at: (row) => keys[place][columns.unit[row]] }));
    if (labels.some(Boolean)) fields.push(this.field("label"));
    return { heading: capitalised(overview.noun.one), form: "unit", fields };
  }

  // Returns the columns that unit_tables.py describes, but for those in which none of these rows has a value.
  figureColumns(described, rows) {
    const columns = described.map((one) => ({
      ...one,
      fields: one.fields.map((name) => this.field(name)),
      isShown: one.shownIf && this.reader(one.shownIf),
    }));
    return columns.filter(({ fields }) => rows.some((row) => !isMissing(fields[0].at(row))));
  }

  // Returns a table of these rows, whose filter takes whatever the lookup does, and words such as a metric or a verdict.
  table(name, rows, described, ...afterName) {
    const columns = [this.nameColumn(), ...afterName, ...this.figureColumns(described, rows)];
    const unitOf = (row) => this.store.columns.unit[row];
    const present = once(() => new Set(rows.map(unitOf)));
    const matching = (query, words) => unitFilter(query, words, this.search(), unitOf, present);
    return { name, rows, columns, matching };
  }

  // Returns the rows that have a score, the highest first.
  ranked(rows, score) {
    return rows.filter((row) => !Number.isNaN(score(row))).sort((a, b) => score(b) - score(a));
  }

  // Returns the rows of one of a comparison's lists, which has `total` in the whole run.
  listed(comparison, name, total) {
    const { columns } = this.store;
    const start = columns.comparison.indexOf(comparison);
    const own = start < 0 ? [] : range(start, columns.comparison.lastIndexOf(comparison) + 1);
    const verdict = this.reader("verdict");
    const scores = {
      largest: (row) => Math.abs(columns.unit_size[row]) || 0,
      called: (row) => (["up", "down"].includes(verdict(row)) ? columns.prob_beyond[row] : NaN),
      chosen: (row) => (columns.chosen[row] === 1 ? 0 : NaN),
      effects: (row) => Math.abs(columns.estimate[row]),
      contributors: (row) => Math.abs(columns.contribution[row]),
    };
    // Of calls that are equally sure, the larger unit comes first.
    return this.ranked(this.ranked(own, scores.largest), scores[name]).slice(0, total);
  }

  // Returns the units that are largest in any comparison of the first metric.
  largest() {
    const { columns, nRows } = this.store;
    const metrics = overview.comparisons.map(({ scope }) => scope.at(-1));
    const rows = range(0, nRows).filter((row) => metrics[columns.comparison[row]] === metrics[0]);
    const ranked = this.ranked(rows, (row) => Math.abs(columns.unit_size[row]));
    return [...new Set(ranked.map((row) => columns.unit[row]))].slice(0, LARGEST);
  }

  keyOf(unit) {
    return this.store.keys.map((column) => column[unit]).join(", ");
  }

  // Returns the table of these units in every comparison.
  lookup(name, units) {
    const rows = units.flatMap((unit) => this.rowsByUnit().get(unit));
    const comparison = comparisonColumn((row) => this.store.columns.comparison[row]);
    return this.table(name, rows, overview.lookup.columns, comparison);
  }
}

const loadUnits = once(async () => new Units(await loadStore()));
