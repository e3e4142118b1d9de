// Finds units by their keys and names. Where a list can be read in two ways, the reader is offered the choice.

const LINE_BREAKS = /[\r\n]+/;
// A whole number with marks between its thousands, and any comma that may be such a mark.
const GROUPED_NUMBER = /^\d{1,3}([,'\u00a0\u202f]\d{3})+$/;
const THOUSANDS_COMMA = /(?<!\d)\d{1,3},\d{3}(?!\d)/;

const folded = (text) => text.normalize("NFKC").toLowerCase().trim();
const wholeKey = (parts) => parts.map((part) => part.trim()).join(",");
const pieces = (text, separator) => text.split(separator).map((piece) => piece.trim()).filter(Boolean);
const digitsOf = (text) => text.replace(/\D/g, "");

// Returns the test of whether folded text has a term. A number never matches part of a longer one.
function hasTerm(term) {
  const literal = term.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
  const pattern = new RegExp((/^\d/.test(term) ? "(?<!\\d)" : "") + literal + (/\d$/.test(term) ? "(?!\\d)" : ""));
  return (text) => pattern.test(text);
}

function hasEveryTerm(terms) {
  const tests = terms.map(hasTerm);
  return (text) => tests.every((test) => test(text));
}

// Returns the cells of a line from a spreadsheet, or from a CSV file. Empty ones keep their places.
function cellsOf(line) {
  const separator = line.includes("\t") ? "\t" : /[,;](?=(?:[^"]*"[^"]*")*[^"]*$)/;
  return line.split(separator).map((cell) => cell.trim().replace(/^"(.*)"$/, "$1").replaceAll('""', '"'));
}

function addTo(index, text, value) {
  if (index.has(text)) index.get(text).push(value);
  else index.set(text, [value]);
}

class UnitSearch {
  constructor({ keys, labels }) {
    this.nColumns = keys.length;
    this.names = labels.map((label) => folded(label ?? ""));
    this.byKey = new Map();
    this.byName = new Map();
    this.names.forEach((name, unit) => {
      addTo(this.byKey, wholeKey(keys.map((column) => column[unit] ?? "")), unit);
      if (name) addTo(this.byName, name, unit);
    });
  }

  // Returns the units with just this key, or else with just this name.
  exactly(term) {
    const key = wholeKey(this.nColumns === 1 ? [term] : term.split(/[\t,]/));
    return this.byKey.get(key) ?? this.byKey.get(term) ?? this.byName.get(folded(term)) ?? [];
  }

  has(term) {
    return this.exactly(term).length > 0;
  }

  // "45,491" may be one key, two keys, or a key and a count. It is taken for one only if no part is a key.
  entry(term) {
    const isOneNumber = GROUPED_NUMBER.test(term) && !term.split(",").some((part) => this.has(part));
    return { term, units: this.has(term) || !isOneNumber ? this.exactly(term) : this.exactly(digitsOf(term)) };
  }

  // Each line names one unit, in the columns that a header gives to the key, or else in its first.
  rowEntries(lines) {
    const header = cellsOf(lines[0]).map(folded);
    const named = overview.keyNames.map((name) => header.indexOf(folded(name)));
    const hasHeader = !named.includes(-1) && !this.has(lines[0]);
    const places = hasHeader ? named : range(0, this.nColumns);
    return lines.slice(hasHeader ? 1 : 0).map((line) => {
      const [whole, cells] = [line.trim(), cellsOf(line)];
      const hasCells = hasHeader ? header.length > 1 : cells.length > this.nColumns && !(cells[0] && this.has(whole));
      const mayBeNumber = !hasHeader && !line.includes("\t") && THOUSANDS_COMMA.test(whole.split(/, |;/)[0]);
      if (!hasCells || mayBeNumber) return this.entry(whole);
      const entry = this.entry(places.map((place) => cells[place] ?? "").join(","));
      return { ...entry, term: entry.term || "(empty)", otherCells: hasHeader ? null : cells };
    });
  }

  // One line is a list only if each part is found or looks like a key. So "Studio 54" never finds the key 54.
  lineEntries(line) {
    if (this.has(line)) return [this.entry(line)];
    const isListed = (part) => this.has(part) || !/\p{L}/u.test(part);
    const split = (text, separator) => {
      const parts = this.has(text) ? [text] : pieces(text, separator);
      return parts.every(isListed) ? parts : [text];
    };
    const items = pieces(line, this.nColumns === 1 ? /;|,\s/ : ";").flatMap((item) =>
      this.nColumns > 1 || THOUSANDS_COMMA.test(item) ? [item] : split(item, ","),
    );
    const terms = items.flatMap((item) => (this.nColumns === 1 ? split(item, " ") : [item]));
    const isMixed = !terms.every(isListed) && terms.some((term) => /^\d+$/.test(term));
    return (isMixed ? [line] : terms).map((term) => this.entry(term));
  }

  // Returns the other readings of a list that would find units, each as its `words` and its `query`.
  offers(entries) {
    const rewritten = (terms) => entries.flatMap((entry) => terms(entry) || [entry.term]).join("\n");
    const readings = {
      "Read the commas as marks between thousands": ({ term, units }) => !units.length && GROUPED_NUMBER.test(term) && [digitsOf(term)],
      "Read every value as a key or a name": ({ term, units, otherCells }) => otherCells ?? (!units.length && pieces(term, /[,;]/)),
    };
    const findsMore = (terms) => entries.some((entry) => (terms(entry) || []).some((term) => term !== entry.term && this.has(term)));
    const useful = Object.entries(readings).filter(([, terms]) => this.nColumns === 1 && findsMore(terms));
    return useful.map(([words, terms]) => ({ words, query: rewritten(terms) }));
  }

  // Returns the `units` of a query, its `unknown` terms and any `offers`. One typed term may be part of some names.
  find(query) {
    const lines = query.split(LINE_BREAKS).filter((line) => line.trim());
    const isTable = lines.length > 1 || /[\t\r\n]/.test(query);
    const entries = isTable ? this.rowEntries(lines) : this.lineEntries(query.trim());
    const unknown = entries.filter(({ units }) => !units.length).map(({ term }) => term);
    const found = { units: [...new Set(entries.flatMap(({ units }) => units))], unknown, offers: this.offers(entries) };
    if (!isTable && entries.length === 1 && unknown.length) {
      const matches = hasEveryTerm(pieces(folded(query), /\s+/));
      const units = range(0, this.names.length).filter((unit) => matches(this.names[unit]));
      if (units.length) return { ...found, units, unknown: [], isPartial: true };
    }
    return { ...found, hasOtherColumns: entries.some(({ otherCells }) => otherCells) };
  }
}
