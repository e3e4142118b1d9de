// The cards that the page opens on, as cards.py describes them: one for each experiment, with an entry for each arm.

// The page opens on this many cards, and each "Show more" adds as many. With more than a few, they have a filter.
const FIRST_CARDS = 20;
const UNFILTERED_CARDS = 5;
// The address of a comparison's list of chosen units ends with this.
const CHOSEN_SUFFIX = "?chosen";

// "Goal up" would read as a result.
const GOAL_WORDS = { up: "a rise", down: "a fall" };

// Places are shares of the axis, out of RESOLUTION.
const across = (place) => `${(100 * place) / RESOLUTION}%`;
const upright = (place, style) => svgElement("line", { x1: across(place), x2: across(place), y2: "100%", class: style });

// Draws a lift and its interval against zero and any guardrail's limit. The side that breaches the limit is shaded.
function intervalPlot({ places: [value, lower, upper], limit, isClear, spoken }, zero) {
  const stretch = (from, to, more) => svgElement("rect", { x: across(Math.min(from, to)), width: across(Math.abs(to - from)), ...more });
  const marks = [
    limit && [stretch(limit.place, limit.isUpper ? RESOLUTION : 0, { height: "100%", class: "breach" }), upright(limit.place, "bound")],
    upright(zero, "zero"),
    lower !== undefined && stretch(lower, upper, { y: "35%", height: "30%", class: "interval" }),
    value !== undefined && svgElement("circle", { cx: across(value), cy: "50%", r: 4 }),
  ];
  return svgElement("svg", { class: isClear ? "plot clear" : "plot", role: "img", "aria-label": spoken }, marks);
}

function liftRow(row, zero) {
  const { scope } = overview.comparisons[row.comparison];
  const link = nameLink(comparisonAddress(scope), scope.at(-1));
  link.setAttribute("aria-label", `Details of ${comparisonName(row.comparison)}`);
  const guardrail = row.guardrail && element("span", {}, `guardrail ${row.limit.text} `, badge(row.guardrail, row.guardrail));
  return element(
    "li",
    {},
    element("div", { class: "metric" }, link),
    element("div", { class: "figure" }, element(row.isClear ? "b" : "span", {}, row.figure), " ", small(row.interval)),
    intervalPlot(row, zero),
    element("div", { class: "role" }, row.goal && element("span", {}, `goal: ${GOAL_WORDS[row.goal]} `), guardrail),
  );
}

function axisRow({ places, ticks }) {
  const labels = ticks.map((tick, at) => svgElement("text", { x: across(places[at]), y: "50%", "text-anchor": "middle" }, tick));
  return element("li", { class: "axis", "aria-hidden": "true" }, svgElement("svg", { class: "plot" }, labels));
}

function worthElement({ text, comparison, link }) {
  const address = comparisonAddress(overview.comparisons[comparison].scope) + CHOSEN_SUFFIX;
  return element("p", { class: "worth" }, text, link && [" ", element("a", { href: address }, link)]);
}

function armElement(arm, axis, heading) {
  const warnings = arm.warnings.length > 0 && element("details", { class: "warnings" }, element("summary", {}, arm.warned), arm.warnings.map((text) => paragraph(text, "warning")));
  return element(
    "div",
    { class: `arm ${arm.decision ?? ""}` },
    element("div", { class: "title" }, arm.decision && badge(capitalised(arm.decision), arm.decision), heading, element("small", {}, arm.facts)),
    paragraph(arm.reason, "reason"),
    warnings,
    element("ul", { class: "lifts" }, arm.rows.map((row) => liftRow(row, axis.zero)), axisRow(axis)),
    arm.findings.map((text) => paragraph(text)),
    arm.worth.map(worthElement),
    paragraph(arm.assumptions, "how"),
  );
}

function cardElement({ name, arms, axis }) {
  const heading = (level, text) => element(level, { class: "name", title: text }, text);
  if (arms.length === 1) return element("article", { class: "card" }, armElement(arms[0], axis, heading("h3", arms[0].title)));
  return element("article", { class: "card" }, heading("h3", name), arms.map((arm) => armElement(arm, axis, heading("h4", arm.name))));
}

async function cards() {
  const every = await unpackedJson(embedded("cards"));
  const words = new RowWords(every, ({ arms }) => title(arms.flatMap((arm) => [arm.title, arm.decision])));
  const [list, count, filter] = [element("div"), element("output"), filterBox("Filter the experiments")];
  let kept = every;
  const showMore = () => {
    const added = kept.slice(list.children.length, list.children.length + FIRST_CARDS).map(cardElement);
    list.append(...added);
    more.hidden = list.children.length === kept.length;
    count.textContent = list.children.length < every.length ? `${asCount(list.children.length)} of ${counted(every.length, "experiment")}` : "";
    return added[0];
  };
  const more = button("Show more", "more", () => focusOn(showMore()));
  filter.addEventListener("input", () => {
    kept = filter.value.trim() ? every.filter(words.matching(filter.value)) : every;
    list.replaceChildren();
    showMore();
  });
  showMore();
  const controls = (...parts) => element("div", { class: "controls" }, parts);
  return element("div", {}, every.length > UNFILTERED_CARDS && controls(filter), list, controls(more, count));
}
