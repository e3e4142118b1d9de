"use strict";
// Sorts, filters and saves the tables of data_table.py. It reads their cells as text, and never writes markup.

const isNumber = (cell) => cell.dataset.n !== undefined;
// The value, then any bounds.
const numbersOf = (cell) => cell.dataset.n.split(" ").filter(Boolean);
const collator = new Intl.Collator(undefined, { numeric: true });

function sortBy(table, heading) {
  const column = heading.cellIndex;
  const before = heading.getAttribute("aria-sort");
  const descending = before ? before === "ascending" : heading.classList.contains("number");
  for (const other of heading.parentNode.cells) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", descending ? "descending" : "ascending");

  const keyOf = (cell) => (isNumber(cell) ? parseFloat(cell.dataset.n) : cell.textContent);
  const keyed = [...table.tBodies[0].rows].map((row) => [keyOf(row.cells[column]), row]);
  const compare = (a, b) => (typeof a === "number" ? a - b : collator.compare(a, b));
  // Missing numbers go last either way.
  keyed.sort(([a], [b]) => Number.isNaN(a) - Number.isNaN(b) || (descending ? compare(b, a) : compare(a, b)) || 0);
  // Moving rows one by one within a table takes time that grows with the square of their number.
  table.tBodies[0].replaceChildren();
  table.tBodies[0].append(...keyed.map(([, row]) => row));
}

// A row stays if each word of the query is in one of its text cells.
function filter(table, query, count) {
  const words = query.toLowerCase().split(/\s+/).filter(Boolean);
  const rows = [...table.tBodies[0].rows];
  for (const row of rows) {
    const texts = [...row.cells].filter((cell) => !isNumber(cell)).map((cell) => cell.textContent.toLowerCase());
    row.hidden = !words.every((word) => texts.some((text) => text.includes(word)));
  }
  const shown = rows.filter((row) => !row.hidden).length;
  count.textContent = `${shown.toLocaleString("en")} of ${rows.length.toLocaleString("en")} rows`;
}

// A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
const FORMULA = /^(\s*[=+\-@＝＋－＠]|[\t\r\n])/;
const PLAIN_NUMBER = /^-\d+(\.\d+)?$/;

function csvText(text) {
  const safe = FORMULA.test(text) && !PLAIN_NUMBER.test(text) ? `'${text}` : text;
  return /^[\w. -]*$/.test(safe) ? safe : `"${safe.replaceAll('"', '""')}"`;
}

// The rows that are shown, in their order. A column with intervals becomes three.
function asCsv(table) {
  const rows = [...table.tBodies[0].rows];
  const bounded = (column) => rows.some((row) => isNumber(row.cells[column]) && numbersOf(row.cells[column]).length > 1);
  const headings = [...table.tHead.rows[0].cells].map((cell) => {
    const name = cell.textContent;
    return bounded(cell.cellIndex) ? [name, `${name} lower`, `${name} upper`] : [name];
  });
  const fields = (cell) =>
    isNumber(cell) ? headings[cell.cellIndex].map((_, i) => numbersOf(cell)[i] ?? "") : csvText(cell.textContent);
  const lines = [headings.flat().map(csvText), ...rows.filter((row) => !row.hidden).map((row) => [...row.cells].flatMap(fields))];
  return lines.map((line) => `${line.join(",")}\r\n`).join("");
}

function save(table, name) {
  const link = document.createElement("a");
  // Excel reads UTF-8 only after a byte order mark.
  link.href = URL.createObjectURL(new Blob(["\ufeff", asCsv(table)], { type: "text/csv" }));
  link.download = name;
  link.click();
}

for (const box of document.querySelectorAll(".data")) {
  const [table, input, count] = ["table", "input", "output"].map((name) => box.querySelector(name));
  for (const heading of table.tHead.rows[0].cells) heading.addEventListener("click", () => sortBy(table, heading));
  input.addEventListener("input", () => filter(table, input.value, count));
  box.querySelector(".save").addEventListener("click", () => save(table, box.dataset.file));
  box.querySelector(".controls").hidden = false;
  filter(table, input.value, count);
}
