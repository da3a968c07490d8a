// Search, the node filter and refreshing. Names reach the document only as text.
"use strict";

const REFRESH_MS = 5000, PATIENCE_MS = 15000, TYPING_MS = 150, MAX_COPIES = 40;
const byId = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];
const index = byId("index") && JSON.parse(byId("index").textContent); // absent for a running fleet

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

async function ask(path) {
  // A fetch refuses a base address that carries credentials, as a bookmark's may.
  const url = new URL(path, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(PATIENCE_MS) });
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  return response;
}

// Answers as the coordinator's /search does.
function searchIndex(query) {
  const needle = query.toLowerCase(), found = [];
  index.objects.forEach((name, id) => {
    if (name === query) found.unshift(id);
    else if (name.toLowerCase().includes(needle)) found.push(id);
  });
  const matches = found.slice(0, index.limit).map((id) => ({
    object: index.objects[id],
    copies: index.holders[id].map((node) => ({ node: index.nodes[node], state: "", reason: "" })),
  }));
  return { total: found.length, matches };
}

function matchRow({ object, copies }) {
  const tones = { present: "good", planned: "busy", failed: "bad" };
  const chips = copies.slice(0, MAX_COPIES).map(({ node, state, reason }) => {
    const detail = [state, reason].filter(Boolean).map((text) => ` · ${text}`);
    return element("span", `state ${tones[state] ?? "idle"}`, element("bdi", "", node), ...detail);
  });
  if (copies.length > MAX_COPIES) chips.push(element("small", "", `and ${copies.length - MAX_COPIES} more`));
  return element("tr", "", element("td", "prose", element("bdi", "", object)), element("td", "prose", ...chips));
}

async function search() {
  const query = byId("query").value;
  let matches = [], summary = "none matches; a request for one would go to the origin";
  try {
    if (query) {
      const answer = index ? searchIndex(query) : await (await ask(`search?q=${encodeURIComponent(query)}`)).json();
      matches = answer.matches;
      const shown = answer.total > matches.length ? `; the first ${matches.length} are shown` : "";
      if (answer.total) summary = `${answer.total.toLocaleString("en")} found${shown}`;
    }
  } catch (error) {
    summary = `the search failed (${error.message})`;
  }
  if (query !== byId("query").value) return; // A later search is under way.
  byId("search").hidden = !query;
  byId("found").textContent = summary;
  byId("matches").replaceChildren(...matches.map(matchRow));
}

const groups = () => all("#tree details");
const openGroups = () => new Map(groups().map((group) => [group.dataset.key, group.open]));
const reopen = (open) => groups().forEach((group) => (group.open = open.get(group.dataset.key) ?? group.open));
let unfiltered = null; // which groups were open before the filter opened others

function filter() {
  const needle = byId("filter").value.toLowerCase();
  const has = (name) => name.toLowerCase().includes(needle);
  if (needle) unfiltered ??= openGroups();
  const named = new Set(groups().filter((group) => has(group.dataset.key))), wanted = new Set();
  let any = false;
  for (const row of all("#tree .node")) {
    const above = [];
    for (let group = row.parentElement; group.matches("details"); group = group.parentElement) above.push(group);
    row.hidden = !(has(row.dataset.name) || row.dataset.state === needle || above.some((group) => named.has(group)));
    if (!row.hidden) above.forEach((group) => wanted.add(group));
    any ||= !row.hidden;
  }
  for (const group of groups()) {
    group.hidden = !wanted.has(group);
    if (needle) group.open = true;
  }
  if (!needle && unfiltered) {
    reopen(unfiltered);
    unfiltered = null;
  }
  byId("no-nodes").hidden = any;
}

// Takes in a new page, and leaves what the reader has opened, filtered and scrolled to as it is.
function adopt(fresh) {
  const open = openGroups(), scrolled = all("[data-scroll]").map((box) => [box.id, box.scrollTop]);
  for (const part of all("[data-live]")) part.replaceChildren(...fresh.getElementById(part.id).childNodes);
  filter();
  reopen(open);
  for (const [id, top] of scrolled) byId(id)?.scrollTo({ top });
}

async function refresh() {
  // Replacing text would undo a selection that someone is about to copy.
  if (!document.hidden && getSelection().isCollapsed) {
    try {
      adopt(new DOMParser().parseFromString(await (await ask("")).text(), "text/html"));
      byId("stale").hidden = true;
    } catch (error) {
      byId("stale").textContent = `The coordinator does not answer (${error.message}). This is what it last said.`;
      byId("stale").hidden = false;
    }
  }
  setTimeout(refresh, REFRESH_MS);
}

let typing;
byId("query").addEventListener("input", () => {
  clearTimeout(typing);
  typing = setTimeout(search, TYPING_MS);
});
byId("filter").addEventListener("input", filter);
byId("summary").addEventListener("click", ({ target }) => {
  const wanted = target.dataset.node ?? target.dataset.state;
  if (wanted === undefined) return;
  byId("filter").value = wanted;
  filter();
  byId("hierarchy").scrollIntoView({ block: "nearest" });
});
if (!index) setTimeout(refresh, REFRESH_MS);
