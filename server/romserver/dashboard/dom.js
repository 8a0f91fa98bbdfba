// Building elements. Text always goes in as text, never as markup.

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat().filter((child) => child != null && child !== false));
  return element;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const card = (title, ...children) =>
  html("section", { class: "card" }, title && html("h2", {}, title), ...children);

export const labelled = (text, control) => html("label", { class: "inline" }, text, control);

export function select(id, names, chosen, onchange) {
  const options = names.map((name) => html("option", { value: name, selected: name === chosen }, name));
  return html("select", { id, onchange: (event) => onchange(event.target.value) }, options);
}

export function checkbox(id, text, checked, onchange) {
  return labelled(html("input", { type: "checkbox", id, checked, onchange: ({ target }) => onchange(target.checked) }), text);
}

export function save(blob, name) {
  const href = URL.createObjectURL(blob);
  html("a", { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 10000);
}

export function table(header, rows) {
  const row = (tag, cells) => html("tr", {}, cells.map((cell) => html(tag, {}, cell)));
  return html("table", {}, header && row("th", header), rows.map((cells) => row("td", cells)));
}

export function number(value, digits = 4) {
  if (!Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-3 || size >= 10 ** Math.max(6, digits))) return Number(value.toPrecision(digits)).toExponential();
  return String(Number(value.toPrecision(digits)));
}

export const percent = (share) => `${number(100 * share, 2)}%`;

/** The server's advice on a solve's options is left out, since no page sets them. */
export const notices = (kind, texts) => texts.map((text) => html("p", { class: kind }, text.replace(/, or try more than .*damping/, "")));

export const describe = (parameters) =>
  Object.entries(parameters).map(([name, value]) => `${name} ${typeof value === "number" ? number(value, 6) : "(schedule)"}`).join(", ");
