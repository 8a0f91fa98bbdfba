// Picks the model and the page from the URL.

import { address, linkTo, remember } from "./address.js";
import { json } from "./api.js";
import { card, html } from "./dom.js";
import { flowPage } from "./flow.js";
import { livePage, runsLive } from "./live.js";
import { modelPage } from "./model.js";
import { optimisePage } from "./optimise.js";
import { sweepPage } from "./sweep.js";

const PAGES = new Map([["flow", flowPage], ["live", livePage], ["sweep", sweepPage], ["optimise", optimisePage], ["model", modelPage]]);
const main = document.getElementById("page");
const chooser = document.getElementById("model");
let leaving = new AbortController();

async function show() {
  leaving.abort();
  leaving = new AbortController();
  const { signal } = leaving;
  try {
    const names = (await json("models", { signal })).models.map((model) => model.name);
    const name = address().get("model") ?? names[0];
    const page = PAGES.has(address().get("page")) ? address().get("page") : "flow";
    if (!name) throw new Error("No model is published yet. Run `romserve demo`, or publish a bundle.");
    const choices = [...new Set([...names, name])];
    chooser.replaceChildren(...choices.map((choice) => html("option", { selected: choice === name }, choice)));
    for (const link of document.querySelectorAll("nav a")) {
      link.href = `#${new URLSearchParams({ page: link.dataset.page, model: name })}`;
      if (link.dataset.page === page) link.setAttribute("aria-current", "page");
      else link.removeAttribute("aria-current");
    }
    remember({ page, model: name });
    const model = await json(`models/${encodeURIComponent(name)}`, { signal });
    document.querySelector("[data-page=live]").hidden = !runsLive(model);
    document.title = `${model.name} · romserve`;
    PAGES.get(page)(main, { ...model, reference: `${model.name}@${model.version}` }, signal);
  } catch (error) {
    if (signal.aborted) return;
    main.replaceChildren(html("div", { class: "wide" }, card("", html("p", { class: "error" }, error.message))));
  }
}

// Each page keeps what the others have put in the URL, which changes after the links are made.
for (const link of document.querySelectorAll("nav a")) {
  link.addEventListener("click", () => (link.href = linkTo({ page: link.dataset.page })));
}
chooser.addEventListener("change", () => {
  const page = address().get("page");
  location.hash = new URLSearchParams({ page: page === "live" ? "flow" : page, model: chooser.value });
});
window.addEventListener("hashchange", show);
show();
