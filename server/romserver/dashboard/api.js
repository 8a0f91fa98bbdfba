// The public HTTP API, with the key prompt and the lost-connection banner.

const banner = document.getElementById("banner");
let askingForKey = null;

export class ApiError extends Error {}

export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

function askForKey() {
  askingForKey ??= new Promise((resolve) => {
    const dialog = document.getElementById("key-dialog");
    const input = document.getElementById("key");
    document.getElementById("key-hint").textContent = sessionStorage.getItem("key")
      ? "That key was not accepted."
      : "It is kept in this tab only.";
    dialog.addEventListener("close", () => {
      sessionStorage.setItem("key", input.value.replace(/[^!-~]/g, ""));
      input.value = "";
      askingForKey = null;
      resolve();
    }, { once: true });
    dialog.showModal();
  });
  return askingForKey;
}

/** Waits out a lost connection and asks for a key if need be. Throws what the server refuses. */
export async function call(path, { method = "GET", body, signal } = {}) {
  const headers = {};
  if (body) {
    headers["Content-Type"] = "application/json";
    headers["Idempotency-Key"] = crypto.getRandomValues(new Uint32Array(4)).join("-");
  }
  for (;;) {
    if (sessionStorage.getItem("key")) headers.Authorization = `Bearer ${sessionStorage.getItem("key")}`;
    const response = await fetch(`v1/${path}`, { method, headers, signal, body: body && JSON.stringify(body) })
      .catch(() => signal?.throwIfAborted());
    banner.hidden = Boolean(response) && response.status < 502;
    if (!banner.hidden) {
      banner.textContent = "The connection to the server is lost. Trying again…";
      await pause(1000);
    } else if (response.status === 401) {
      await askForKey();
    } else if (response.ok) {
      return response;
    } else {
      const problem = await response.json().catch(() => ({}));
      throw new ApiError(problem.detail ?? `The server answered ${response.status}.`);
    }
  }
}

export const json = async (path, options) => (await call(path, options)).json();

async function* lines(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const parts = (rest + chunk.value).split("\n");
    rest = parts.pop();
    yield* parts;
  }
}

/** A prediction's snapshots. A broken stream goes on from where it stopped. */
export async function* snapshots(id, { field, every, views, signal }) {
  const query = new URLSearchParams([["fields", field], ["every", every], ["last", true], ...views.map((v) => ["view", v])]);
  for (;;) {
    const response = await call(`predictions/${id}/snapshots?${query}`, { signal });
    try {
      for await (const line of lines(response)) {
        signal.throwIfAborted();
        const snapshot = JSON.parse(line);
        if (snapshot.error?.status === 409) throw new ApiError(snapshot.error.detail);
        if (snapshot.error) continue; // the connection is about to be cut
        query.set("start", snapshot.step + every);
        yield snapshot;
      }
      return;
    } catch (error) {
      if (!(error instanceof TypeError)) throw error;
      await pause(300);
    }
  }
}

/** Queue a job of many solves, and give its result. `onwait(text, id)` tells how it stands. */
export async function search(collection, body, signal, onwait) {
  const { id } = await json(collection, { method: "POST", body, signal });
  for (;;) {
    const job = await json(`${collection}/${id}`, { signal });
    if (job.status === "succeeded") return job;
    if (!["queued", "running"].includes(job.status)) throw new Error(job.error ?? `The search was ${job.status}.`);
    onwait(job.stalled ?? `Searching… ${Math.round(100 * job.progress)}%`, id);
    await pause(200);
  }
}
