// Elements, numbers and dates. The scripts are joined into one module, in the order of page.py.

const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const MILLISECONDS_A_DAY = 864e5;

// A child that is a string becomes a text node, so no name is ever read as markup.
function filled(element, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) element.setAttribute(key, value);
  for (const child of children.flat()) element.append(child);
  return element;
}

function html(tag, attributes = {}, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function figure(value, digits = 3) {
  if (!Number.isFinite(value)) return "none";
  const size = Math.abs(value);
  if (size && (size < 1e-6 || size >= 1e12)) {
    return Number(value.toPrecision(digits)).toExponential();
  }
  return value.toLocaleString("en", { maximumSignificantDigits: digits });
}

function dateOf(day, start) {
  // A time is a single, so a whole day can fall a little short of itself.
  return new Date(Date.parse(start) + Math.floor(day + 1e-3) * MILLISECONDS_A_DAY);
}

function timeAsText(time, view) {
  const count = `${view.time_unit} ${figure(time, 6)}`;
  if (!view.start) return count;
  const date = dateOf(time, view.start);
  const text = `${date.getUTCDate()} ${MONTHS[date.getUTCMonth()]} ${date.getUTCFullYear()}`;
  return Number.isInteger(time) ? text : `${text}, ${count}`;
}

function nearest(values, wanted) {
  let best = 0;
  for (let k = 1; k < values.length; k++) {
    if (Math.abs(values[k] - wanted) < Math.abs(values[best] - wanted)) best = k;
  }
  return best;
}

// The least and the greatest of the finite numbers in some arrays, and of 0.
function rangeOf(arrays) {
  let low = 0;
  let high = 0;
  for (const values of arrays) {
    for (const value of values) {
      if (value < low && value > -Infinity) low = value;
      if (value > high && value < Infinity) high = value;
    }
  }
  return [low, high > low ? high : low + 1];
}
