// Finds units by their keys and names, and rows by their words.

// A pasted list is split at its line breaks. A part that is no unit's is split at commas and tabs, and then at spaces.
const SEPARATORS = [/[\r\n]+/, /[\t,;]+/, /\s+/];

const folded = (text) => text.normalize("NFKC").toLowerCase().trim();
const wholeKey = (parts) => parts.map((part) => part.trim()).join(",");

// Returns the test of whether folded text has each word of a query. A number never matches part of a longer one.
function hasWordsOf(query) {
  const patterns = folded(query).split(/\s+/).map((word) => {
    const literal = word.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&");
    return new RegExp((/^\d/.test(word) ? "(?<!\\d)" : "") + literal + (/\d$/.test(word) ? "(?!\\d)" : ""));
  });
  return (text) => patterns.every((pattern) => pattern.test(text));
}

function addTo(index, text, value) {
  if (index.has(text)) index.get(text).push(value);
  else index.set(text, [value]);
}

class UnitSearch {
  constructor({ keys, labels }) {
    this.hasOneColumn = keys.length === 1;
    this.names = labels.map((label) => folded(label ?? ""));
    this.byKey = new Map();
    this.byName = new Map();
    this.names.forEach((name, unit) => {
      addTo(this.byKey, wholeKey(keys.map((column) => column[unit] ?? "")), unit);
      if (name) addTo(this.byName, name, unit);
    });
  }

  exactly(term) {
    const key = wholeKey(this.hasOneColumn ? [term] : term.split(/[\t,]/));
    return [...(this.byKey.get(key) ?? this.byKey.get(term) ?? []), ...(this.byName.get(folded(term)) ?? [])];
  }

  // Returns each term of a list beside its units. A term is split only if one of its parts is then found.
  terms(text, depth = 0) {
    const whole = [{ term: text, units: this.exactly(text) }];
    if (whole[0].units.length || depth === SEPARATORS.length) return whole;
    const parts = text.split(SEPARATORS[depth]).map((part) => part.trim()).filter(Boolean);
    const split = parts.flatMap((part) => this.terms(part, depth + 1));
    return depth === 0 || split.some(({ units }) => units.length) ? split : whole;
  }

  // Returns the `units` of a query, and its `unknown` terms. One line that is not all found may be part of some names.
  find(query) {
    const terms = this.terms(query.trim());
    const unknown = terms.filter(({ units }) => !units.length).map(({ term }) => term);
    if (unknown.length && !SEPARATORS[0].test(query.trim())) {
      const matches = hasWordsOf(query);
      const units = range(0, this.names.length).filter((unit) => matches(this.names[unit]));
      if (units.length) return { units, unknown: [], isPartial: true };
    }
    return { units: [...new Set(terms.flatMap(({ units }) => units))], unknown, isPartial: false };
  }
}
