const panel = document.getElementById("trial");
let openRun = null;

async function selectTrial(trial) {
  const earlier = selectedTrial();
  view.set({ trial });
  openRun.table.turnTo(trial);
  await showTrial(true).catch((error) => warn(error.message));
  (trial === null ? document.querySelector(`[data-key="trial-${earlier}"]`) : panel.querySelector("button"))?.focus({ preventScroll: true });
}

addEventListener("keydown", (event) => event.key === "Escape" && !panel.hidden && selectTrial(null));

function hideTrial() {
  forgetCharts(panel);
  panel.replaceChildren();
  Object.assign(panel, { hidden: true, filledWith: null });
  document.body.classList.remove("has-trial");
  selectedCurves = null;
}

function ownCharts(curves) {
  const line = { color: styleOf("--chosen") };
  const layout = (epochs) => ({
    height: 160,
    xaxis: { title: { text: "epoch" }, automargin: true, ...(epochs.at(-1) < 8 && { dtick: 1 }) },
    yaxis: { automargin: true, exponentformat: "e" },
  });
  return Object.entries(curves).map(([title, [x, y]]) => ({ title, layout: layout(x), data: [{ x, y, line, name: "" }] }));
}

async function showTrial(isNewChoice) {
  const trial = selectedTrial();
  const row = openRun.table.rows.get(trial);
  const details = row && (saved ? saved.details[trial] : await ask("trial", [["run", openRun.name], ["trial", trial]]));
  if (trial !== selectedTrial()) return;
  if (!details) hideTrial();
  else fillPanel(row, details);
  if (isNewChoice) redrawCharts();
}

function fillPanel(row, { params, why, message, curves, log }) {
  const [trial, status] = row;
  if (panel.hidden) panel.append(element("div"), element("div", { className: "grid" }), element("div"));
  panel.hidden = false;
  document.body.classList.add("has-trial");
  const [facts, grid, logs] = panel.children;
  const results = openRun.table.columns.map((name, k) => [name, cellText(row[k])]).slice(2);
  refill(facts, [row, why, message], () => [
    element("header", {}, element("h2", {}, `Trial ${trial}`, element("span", { className: `state ${status}` }, status)), button("Close", () => selectTrial(null), { "data-key": "close" })),
    why && paragraph("note", why),
    message && element("pre", { id: "message" }, message),
    pairs("results", results.filter(([name, text]) => text && name !== "message" && !Object.hasOwn(params, name))),
    pairs("params", Object.entries(params)),
    openRun.canSteer && trialButtons(trial, status),
    !curves && paragraph("quiet", "This file has no room for its curves. thalweg ui shows them."),
  ]);
  const live = runningCurves[trial];
  selectedCurves = curves;
  const all = live ? { [tunedMetric]: [live.map((_, k) => k + 1), live] } : (curves ?? {});
  if (grid.filledWith !== (grid.filledWith = JSON.stringify([trial, all]))) placeCharts(grid, ownCharts(all), `trial ${trial}: `);
  refill(logs, log, () => log && [element("h2", {}, "Log"), element("pre", { id: "log" }, log)]);
}
