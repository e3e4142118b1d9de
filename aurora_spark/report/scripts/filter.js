// Turns what is typed into a filter into a test of rows. A row must match every word of a line.

class RowWords {
  // `wordsOf` gives a row's text, apart from any unit's key and name.
  constructor(rows, wordsOf) {
    this.textOf = (row) => folded(wordsOf(row));
    this.texts = once(() => [...new Set(rows.map(this.textOf))]);
  }

  occurs(term) {
    return this.texts().some(hasTerm(term));
  }

  // Returns a line's words. "experiment 9" stays one term if a row has it, so that it finds no arm or unit 9.
  terms(line) {
    const terms = [];
    for (const word of pieces(line, /\s+/)) {
      const phrase = `${terms.at(-1)} ${word}`;
      if (terms.length && /^\p{L}+ [^\p{L}]*\d/u.test(phrase) && this.occurs(folded(phrase))) terms.splice(-1, 1, phrase);
      else terms.push(word);
    }
    return terms;
  }

  having(terms) {
    const matches = hasEveryTerm(terms.map(folded));
    return (row) => matches(this.textOf(row));
  }

  // Returns the test of whether a row has all the words of any line.
  matching(query) {
    const tests = pieces(query, LINE_BREAKS).map((line) => this.having(this.terms(line)));
    return (row) => tests.some((test) => test(row));
  }
}

// Returns the test of a row of units. A pasted list keeps just its units. In one line, the words that rows have narrow
// the rows down, and the others name units. A number that is both names a unit, if the table has that unit.
function unitFilter(query, words, search, unitOf, present) {
  const among = ({ units }) => {
    const found = new Set(units);
    return (row) => found.has(unitOf(row));
  };
  const whole = search.find(query);
  const isPresent = (unit) => present().has(unit);
  if (/[\t\r\n]/.test(query) || (!whole.isPartial && !whole.unknown.length && whole.units.some(isPresent))) return among(whole);
  const terms = words.terms(query);
  const ofRows = terms.filter((term) => words.occurs(folded(term)) && !search.exactly(term).some(isPresent));
  const ofUnits = terms.filter((term) => !ofRows.includes(term)).join(" ");
  const [hasWords, isNamed] = [words.having(ofRows), ofUnits ? among(search.find(ofUnits)) : () => true];
  const isInName = whole.isPartial ? among(whole) : () => false;
  return (row) => (isNamed(row) && hasWords(row)) || isInName(row);
}
