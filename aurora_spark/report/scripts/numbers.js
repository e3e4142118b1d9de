// Numbers as people read them. text/number_text.py writes them in the same way.

// A smaller lift would read as 0.00%, with a sign that means nothing.
const ROUNDS_TO_ZERO = 0.00005;
// The page may hold as few as four digits of a unit's figure, so it shows no more than three.
const SHOWN_DIGITS = 3;

const numberFormat = (options) => new Intl.NumberFormat("en", { roundingMode: "halfEven", ...options }).format;
const withDecimals = [0, 1, 2].map((n) => numberFormat({ minimumFractionDigits: n, maximumFractionDigits: n }));
const withFewDigits = numberFormat({ maximumSignificantDigits: SHOWN_DIGITS });
const signOf = (value) => (value < 0 ? "-" : "+");

function asLift(value) {
  const size = Math.abs(value);
  if (size < ROUNDS_TO_ZERO) return "0%";
  if (size === Infinity) return "no limit";
  const format = size >= 10 ? withFewDigits : withDecimals[size >= 0.9995 ? 0 : size < 0.00095 ? 2 : 1];
  return `${signOf(value)}${format(100 * size)}%`;
}

function asShare(value) {
  const fromEnd = Math.min(value, 1 - value);
  return `${withDecimals[fromEnd >= 0.0005 && fromEnd < 0.0095 ? 1 : 0](100 * value)}%`;
}

function asLevel(value) {
  const size = Math.abs(value);
  if (size === Infinity) return "no limit";
  return size && (size < 1e-7 || size >= 1e15) ? value.toExponential(SHOWN_DIGITS - 1) : withFewDigits(value);
}

const asAmount = (value) => (value && Number.isFinite(value) ? signOf(value) : "") + asLevel(Math.abs(value));
const asPoints = (value) => asLift(value).replace("%", " points");
const asCount = (value) => (Math.abs(value) >= 100 ? withDecimals[0](value) : asLevel(value));
const asLimit = (value) => `${signOf(value)}${Number((100 * Math.abs(value)).toPrecision(6))}%`;
