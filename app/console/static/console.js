// Forms call the API. Whatever comes back is shown with textContent, never as markup.
"use strict";

const REFRESH_MS = 3000;
const csrf = document.querySelector("meta[name=csrf]").content;
// A form acts in the team that its page shows, even if another tab has chosen a different one since.
const team = document.querySelector("meta[name=team]").content;

document.getElementById("team")?.addEventListener("change", ({ target }) => {
  document.cookie = `genie_team=${target.value}; path=/; samesite=strict`;
  location.assign(location.pathname.split("/").slice(0, 3).join("/"));
});

async function callApi(method, path, body) {
  const headers = { "Content-Type": "application/json", "X-CSRF-Token": csrf, "X-Genie-Team": team };
  const response = await fetch(path, { method, headers, body: JSON.stringify(body) });
  if (!response.ok) throw new Error((await response.json()).detail);
  return response;
}

function fieldsOf(form, button) {
  const filled = [...new FormData(form, button)].filter(([, value]) => value !== "");
  const typed = (name, value) => (name.endsWith("_s") ? Number(value) : name === "program" ? value === "true" : value);
  return Object.fromEntries(filled.map(([name, value]) => [name, typed(name, value)]));
}

function confirmed(question) {
  const dialog = document.getElementById("confirm");
  dialog.querySelector("p").textContent = question;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise((resolve) => dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true }));
}

function tell(text, kind) {
  const toast = document.getElementById("toast");
  toast.textContent = text;
  toast.className = kind;
}

// `{name}` in a form's texts stands for a field of the request, or of the answer.
const filledIn = (text, values) => text.replace(/\{(\w+)\}/g, (_, name) => values[name]);

// A field that the path names as `{name}` goes there. One that is named `a.b` goes into the object `a`.
function requestOf(api, fields) {
  let [method, path] = api.split(" ");
  const body = {};
  for (const [name, value] of Object.entries(fields)) {
    const [outer, inner] = name.split(".");
    if (path.includes(`{${name}}`)) path = path.replace(`{${name}}`, encodeURIComponent(value));
    else body[outer] = inner ? { ...body[outer], [inner]: value } : value;
  }
  return [method, path, body];
}

async function submit(form, button) {
  const { api, confirm, done } = { ...form.dataset, ...button?.dataset };
  const fields = fieldsOf(form, button);
  if (confirm && !(await confirmed(filledIn(confirm, fields)))) return;
  const answer = await (await callApi(...requestOf(api, fields))).json();
  if (done) sessionStorage.setItem("toast", filledIn(done, answer));
  if (answer.warning) sessionStorage.setItem("warning", answer.warning);
  if (form.dataset.then) location.assign(form.dataset.then);
  else location.reload();
}

const boxesOf = (form) => [...form.elements].filter((field) => field.name === "ids");

async function decideSeveral(form, button) {
  const { api, confirm, done } = button.dataset;
  const ids = new FormData(form).getAll("ids");
  if (!ids.length) throw new Error("Tick at least one hold first.");
  if (!(await confirmed(filledIn(confirm, { count: ids.length })))) return;
  const { decided, undecided } = await (await callApi(...api.split(" "), { ...fieldsOf(form), ids })).json();
  sessionStorage.setItem("toast", filledIn(done, { count: ids.length, decided: decided.length }));
  sessionStorage.setItem("undecided", JSON.stringify(undecided));
  location.reload();
}

function showUndecided(undecided) {
  const card = document.getElementById("undecided");
  if (!card || !undecided.length) return;
  for (const { id, detail } of undecided) {
    const item = element("li", "");
    item.append(Object.assign(element("a", id), { href: `/console/approvals/${encodeURIComponent(id)}` }), detail);
    card.querySelector("ul").append(item);
  }
  card.hidden = false;
  document.getElementById("toast").className = "warn";
  history.scrollRestoration = "manual";
  card.scrollIntoView();
}

document.addEventListener("change", ({ target }) => {
  if (!target.form || !("several" in target.form.dataset)) return;
  const [all, boxes] = [target.form.querySelector("[data-all]"), boxesOf(target.form)];
  if (target === all) for (const box of boxes) box.checked = all.checked;
  else all.checked = boxes.every((box) => box.checked);
});

async function* eventsOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let pending = "";
  for (let part = await reader.read(); !part.done; part = await reader.read()) {
    const blocks = (pending + part.value).split("\n\n");
    pending = blocks.pop();
    for (const block of blocks) {
      const [name, data] = block.split("\n");
      yield [name.slice("event: ".length), JSON.parse(data.slice("data: ".length))];
    }
  }
}

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

async function ask(form) {
  const [result, hops, answer, note, link] = ["result", "hops", "answer", "note", "run"].map((id) => document.getElementById(id));
  const { query, context } = fieldsOf(form);
  const response = await callApi("POST", "/v1/ask/stream", { query, context: context && JSON.parse(context) });
  result.hidden = false;
  hops.replaceChildren();
  answer.textContent = note.textContent = "";
  for await (const [name, data] of eventsOf(response)) {
    if (name === "trace") link.href = `/console/runs/${encodeURIComponent(data.run_id)}`;
    if (name === "hop") {
      const state = data.degraded ? ["fallback", "warn"] : data.error ? [data.error, "bad"] : ["ok", "good"];
      const item = element("li", "");
      item.append(element("b", data.agent), element("span", state[0], `pill ${state[1]}`), element("small", `${data.duration_ms.toFixed(1)} ms`));
      hops.append(item);
    }
    if (name === "answer") [answer.textContent, note.textContent] = [data.answer, data.ai_disclosure];
    if (name === "error") [answer.textContent, note.textContent] = [data.detail, `${data.approval_id ? "Held" : "Stopped"} by ${data.rule}`];
  }
}

// The key goes into this page alone, and never into the browser's storage.
async function createKey(form) {
  const { role, ...fields } = fieldsOf(form);
  const { key } = await (await callApi(...form.dataset.api.split(" "), { ...fields, roles: [role] })).json();
  const made = document.getElementById("made-key");
  made.querySelector("pre").textContent = key;
  made.hidden = false;
  form.reset();
  await refresh();
}

document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.id !== "ask" && !(form.dataset.api || event.submitter?.dataset.api)) return;
  event.preventDefault();
  tell("", "");
  const send = form.id === "ask" ? ask : form.id === "new-key" ? createKey : "several" in form.dataset ? decideSeveral : submit;
  send(form, event.submitter).catch((error) => tell(error.message, "bad"));
});

async function refresh() {
  if (document.hidden) return;
  const fresh = new DOMParser().parseFromString(await (await fetch(location.href)).text(), "text/html");
  for (const part of document.querySelectorAll("[data-live]")) {
    const next = fresh.getElementById(part.id);
    if (!next) return location.reload();
    // Somebody's place in the page matters more than fresh figures.
    if (!part.contains(document.activeElement) && part.innerHTML !== next.innerHTML) part.replaceChildren(...next.childNodes);
  }
  document.body.classList.remove("stale");
}

if (document.querySelector("main [data-live]")) {
  setInterval(() => refresh().catch(() => document.body.classList.add("stale")), REFRESH_MS);
}
const warning = sessionStorage.getItem("warning");
tell([sessionStorage.getItem("toast"), warning].filter(Boolean).join(" "), warning ? "warn" : "good");
showUndecided(JSON.parse(sessionStorage.getItem("undecided") ?? "[]"));
sessionStorage.removeItem("toast");
sessionStorage.removeItem("warning");
sessionStorage.removeItem("undecided");
