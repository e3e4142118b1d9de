// Saves a table as CSV, with a column for each field under the name that it has in the Delta tables.

// A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
const FORMULA = /^(\s*[=+\-@＝＋－＠]|[\t\r\n])/;
const PLAIN_NUMBER = /^-\d+(\.\d+)?$/;
// The page holds no more digits than this, and any further ones come of arithmetic in binary.
const SAVED_DIGITS = 9;
// File systems take names of 255 bytes, and a character may take four.
const LONGEST_NAME_PART = 40;
const LONGEST_NAME_BYTES = 240;

function csvValue(value) {
  if (isMissing(value)) return "";
  if (typeof value === "number") return String(Number(value.toPrecision(SAVED_DIGITS)));
  const safe = FORMULA.test(value) && !PLAIN_NUMBER.test(value) ? `'${value}` : value;
  return /^[\w. -]*$/.test(safe) ? safe : `"${safe.replaceAll('"', '""')}"`;
}

// `scope` has the values of the comparison that the whole table is about, and is empty if it is about several.
function asCsv(columns, rows, scope) {
  const constant = (name, value) => ({ name, at: () => value });
  const fields = [
    constant("run_id", overview.runId),
    ...scope.map((value, place) => constant(overview.scopeNames[place], value)),
    ...columns.flatMap((column) => column.fields),
  ];
  const line = (values) => `${values.map(csvValue).join(",")}\r\n`;
  return line(fields.map(({ name }) => name)) + rows.map((row) => line(fields.map(({ at }) => at(row)))).join("");
}

// Returns the name of a table's file: the run, the comparison and the table, each cut short until the whole fits.
function fileName(name, scope, longest = LONGEST_NAME_PART) {
  const plain = (part) => [...part.replace(/[^\p{L}\p{N}_]+/gu, "-")].slice(0, longest).join("");
  const text = `${[overview.runId, ...scope, name].filter(Boolean).map(plain).join("_")}.csv`;
  return new Blob([text]).size > LONGEST_NAME_BYTES && longest > 1 ? fileName(name, scope, longest - 1) : text;
}

function save(text, name) {
  // Excel reads UTF-8 only after a byte order mark.
  const file = new Blob(["\ufeff", text], { type: "text/csv" });
  element("a", { href: URL.createObjectURL(file), download: name }).click();
}
