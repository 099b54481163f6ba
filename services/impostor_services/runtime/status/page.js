"use strict";
const EVERY_MS = 2000;
const PATIENCE_MS = 10000;
const lost = document.getElementById("lost");
let heardAt = new Date();

async function refresh() {
  const shown = document.getElementById("status");
  try {
    // Not `location.href`: fetch refuses an address that holds a password.
    const url = location.origin + location.pathname + location.search;
    const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!response.ok) throw new Error(response.statusText);
    const fresh = new DOMParser().parseFromString(await response.text(), "text/html");
    // A reader may be about to copy a command.
    if (getSelection().isCollapsed) shown.replaceChildren(...fresh.getElementById("status").children);
    document.title = fresh.title;
    heardAt = new Date();
    lost.hidden = true;
  } catch {
    const time = heardAt.toLocaleTimeString();
    lost.textContent = `The proxy does not answer. This is how it stood at ${time}.`;
    document.title = "No answer · impostor-proxy";
    lost.hidden = false;
  }
  setTimeout(refresh, EVERY_MS);
}

setTimeout(refresh, EVERY_MS);
