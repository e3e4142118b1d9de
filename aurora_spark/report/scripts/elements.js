// Builds elements. Text only ever becomes a text node or an attribute's value, so no user's text is read as markup.

// Children that are null, false or empty are left out, and lists of them are flattened.
function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  for (const child of children.flat(Infinity)) if (child) node.append(child);
  return node;
}

function element(name, attributes = {}, ...children) {
  return filled(document.createElement(name), attributes, children);
}

function svgElement(name, attributes = {}, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);
}

function paragraph(text, style = "") {
  return text ? element("p", { class: style }, text) : null;
}

function button(text, style, action) {
  const made = element("button", { type: "button", class: style }, text);
  made.addEventListener("click", action);
  return made;
}

// A text area keeps the line breaks of a pasted list.
function filterBox(label) {
  return element("textarea", { rows: 1, placeholder: "Filter", "aria-label": label, autocomplete: "off", spellcheck: "false" });
}

// Gives an element the keyboard's focus, without moving the page.
function focusOn(node) {
  if (node?.tabIndex < 0) node.tabIndex = -1;
  node?.focus({ preventScroll: true });
}

function goTo(section) {
  section.scrollIntoView();
  focusOn(section.firstChild);
}

const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const counted = (n, one, many = `${one}s`) => `${asCount(n)} ${n === 1 ? one : many}`;
