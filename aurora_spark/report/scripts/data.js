// Reads the page's data, as encoding.py writes it. All but the overview is unpacked when it is first needed.

// The exponent that marks a number which is not finite.
const NOT_FINITE = 127;

const embedded = (name) => JSON.parse(document.getElementById(`${name}-data`).textContent);
const overview = embedded("overview");
const hasUnits = overview.keyNames.length > 0;
const isMissing = (value) => value === null || value === undefined || Number.isNaN(value);
const range = (start, end) => Array.from({ length: end - start }, (_, step) => start + step);

// Returns a function that does the work on its first call, and gives the same result from then on.
function once(work) {
  let result;
  return () => (result ??= work());
}

async function unpackedBytes(text) {
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let at = 0; at < bytes.length; at++) bytes[at] = characters.charCodeAt(at);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function unpackedJson(text) {
  return JSON.parse(new TextDecoder().decode(await unpackedBytes(text)));
}

// The bytes are five planes: four of each mantissa, whose lowest bit is its sign, and one of its power of ten.
async function unpackedNumbers(text) {
  const bytes = await unpackedBytes(text);
  const n = bytes.length / 5;
  const values = new Float64Array(n);
  const powers = range(0, NOT_FINITE).map((exponent) => Number(`1e${exponent}`));
  for (let at = 0; at < n; at++) {
    const bits = bytes[at] | (bytes[n + at] << 8) | (bytes[2 * n + at] << 16) | (bytes[3 * n + at] << 24);
    const mantissa = bits & 1 ? -(bits >>> 1) : bits >>> 1;
    const exponent = (bytes[4 * n + at] << 24) >> 24;
    if (exponent === NOT_FINITE) values[at] = mantissa * Infinity;
    else values[at] = exponent < 0 ? mantissa / powers[-exponent] : mantissa * powers[exponent];
  }
  return values;
}

// Each comparison's list of blocks.
const loadDetails = once(() => unpackedJson(embedded("details")));

// The rows of `effects` that the page holds, in the order of their comparisons. `columns.unit` numbers each row's unit,
// whose key and label stand at that position in `keys` and `labels`.
const loadStore = once(async () => {
  const { digits, verdicts, quotes, names, columns: packed } = embedded("units");
  const unpacked = Object.entries(packed).map(async ([name, text]) => [name, await unpackedNumbers(text)]);
  const columns = Object.fromEntries(await Promise.all(unpacked));
  let unit = 0;
  columns.unit = columns.unit_step.map((step) => (unit += step));
  const keys = await unpackedJson(names);
  return { digits, verdicts, quotes, columns, labels: keys.pop(), keys, nRows: columns.unit.length };
});
