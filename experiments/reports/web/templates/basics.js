// The data of a saved file, or null on the served page.
const saved = JSON.parse(document.getElementById("data").textContent);
const main = document.querySelector("main");
const token = new URLSearchParams(location.search).get("token");

// Strings become text nodes, so nothing from a run is ever read as markup.
function element(tag, properties = {}, ...children) {
  const made = document.createElement(tag);
  for (const [name, value] of Object.entries(properties)) {
    if (name.includes("-")) made.setAttribute(name, value);
    else made[name] = value;
  }
  made.append(...children.flat(Infinity).filter((child) => child !== null && child !== undefined && child !== false && child !== ""));
  return made;
}

const button = (text, onclick, properties = {}) => element("button", { type: "button", onclick, ...properties }, text);
const paragraph = (className, text) => element("p", { className }, text);
const pairs = (className, entries) =>
  element("dl", { className }, entries.map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value))));

function selector(label, options, value, onchange) {
  const select = element("select", { onchange: () => onchange(select.value) }, options.map(([key, text]) => element("option", { value: key }, text)));
  select.value = value;
  return element("label", {}, label, select);
}

function plainTable([header, ...rows], properties = {}) {
  const line = (tag, cells) => element("tr", {}, cells.map((cell) => element(tag, {}, cell)));
  return element("div", { className: "scroll wrapped" }, element("table", properties, line("th", header), rows.map((row) => line("td", row))));
}

// Replaces a part of the page only if its content has changed, so that the reader's focus and selection stay.
function refill(parent, content, build) {
  const key = JSON.stringify(content);
  if (parent.filledWith === key) return;
  const focused = parent.contains(document.activeElement) && document.activeElement.dataset.key;
  parent.filledWith = key;
  parent.replaceChildren(...[build()].flat(Infinity).filter(Boolean));
  if (focused) parent.querySelector(`[data-key="${focused}"]`)?.focus({ preventScroll: true });
}

// The view lives in the address, after the #.
const view = {
  all: () => new URLSearchParams(location.hash.slice(1)),
  get: (name) => view.all().get(name),
  set(changes) {
    const values = view.all();
    for (const [name, value] of Object.entries(changes)) {
      if (value === null || value === "") values.delete(name);
      else values.set(name, value);
    }
    history.replaceState(null, "", `#${values}`);
  },
};

function warn(text) {
  Object.assign(document.getElementById("alert"), { textContent: text, hidden: !text });
}

async function ask(path, query = [], body = undefined) {
  const address = `${path}?${new URLSearchParams([["token", token], ...query])}`;
  const response = await fetch(address, body && { method: "POST", body: JSON.stringify(body) }).catch(() => {
    throw new Error("The server does not answer. Is thalweg ui still running?");
  });
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

let viewNumber = 0;

// Calls `step` until another view is shown, but not while the page is hidden.
async function follow(step, milliseconds) {
  const own = viewNumber;
  let isFirst = true;
  while (own === viewNumber) {
    if (isFirst || !document.hidden) await step(() => own === viewNumber).then(() => warn(""), (error) => warn(error.message));
    isFirst = false;
    await new Promise((resolve) => setTimeout(resolve, milliseconds));
  }
}
