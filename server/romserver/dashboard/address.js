// The view lives in the URL's fragment, so that it can be reloaded and shared.

export const address = () => new URLSearchParams(location.hash.slice(1));

/** Change keys without a new entry in the history. Null removes one. */
export function remember(changes) {
  const view = address();
  for (const [key, value] of Object.entries(changes)) {
    if (value == null) view.delete(key);
    else view.set(key, value);
  }
  history.replaceState(null, "", `#${view}`);
}

/** A parameter in the URL is a number, or a schedule written as time:value,time:value. */
export function writeValue(value) {
  return typeof value === "number" ? String(value) : value.times.map((t, i) => `${t}:${value.values[i]}`).join(",");
}

export function readValue(text) {
  if (!text) return null;
  const knots = text.split(",").map((knot) => knot.split(":").map(Number));
  if (!knots.flat().every(Number.isFinite)) return null;
  if (knots.every((knot) => knot.length === 2)) {
    return { times: knots.map(([time]) => time), values: knots.map(([, value]) => value) };
  }
  return knots[0][0];
}

/** The present view, with some keys changed. */
export const linkTo = (changes) => `#${new URLSearchParams({ ...Object.fromEntries(address()), ...changes })}`;

export function flowLink(model, parameters) {
  const values = Object.entries(parameters).map(([name, value]) => [`p.${name}`, writeValue(value)]);
  return linkTo({ page: "flow", model, ...Object.fromEntries(values) });
}
