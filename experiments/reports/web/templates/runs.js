const linkTo = (entries) => `#${new URLSearchParams(entries)}`;

function showListing() {
  const chosen = new Set();
  const compare = button("Compare the ticked runs", () => (location.hash = linkTo([...chosen].map((name) => ["compare", name]))), { disabled: true });
  const [where, holder] = [paragraph("quiet"), element("div", { id: "runs" })];
  document.title = "Runs";
  main.append(element("h1", {}, "Runs"), where, holder, element("div", { className: "controls" }, compare));
  const line = ({ name, title, state, trials, created, figures: [[kind, best]] }, k) => {
    const tick = element("input", { type: "checkbox", checked: chosen.has(name), "aria-label": `Compare ${name}`, "data-key": `tick-${k}` });
    tick.onchange = () => {
      chosen[tick.checked ? "add" : "delete"](name);
      compare.disabled = chosen.size < 2;
    };
    const link = element("a", { href: linkTo([["run", name]]), "data-key": `run-${k}` }, name === "." ? "this folder" : name);
    const result = element("span", {}, element("strong", {}, best), " ", element("span", { className: "quiet" }, kind));
    return [tick, link, stateMark(state), result, String(trials ?? ""), title, created.slice(0, 16).replace("T", " ")];
  };
  return follow(async (isCurrent) => {
    const { root, runs } = await ask("runs");
    if (!isCurrent()) return;
    where.textContent = runs.length ? root : `There is no run in ${root} yet.`;
    refill(holder, runs, () => plainTable([["", "run", "state", "best", "trials", "search", "started"], ...runs.map(line)]));
  }, 2000);
}

function showComparison(names) {
  const [controls, tables, sections, runs] = [element("div", { className: "controls" }), element("div", { id: "tables" }), element("div"), element("div", { id: "runs" })];
  const titled = (all) => Object.entries(all).map(([title, rows]) => element("figure", {}, element("h2", {}, title), plainTable(rows)));
  document.title = "Runs compared";
  main.append(...(saved ? [] : [element("a", { href: "#" }, "All runs")]), element("h1", {}, "Runs compared"), controls, tables, sections, runs);
  let latest = null;
  const draw = (comparison = latest) => {
    latest = comparison;
    const units = Object.keys(comparison.units);
    const unit = units.includes(view.get("by")) ? view.get("by") : comparison.usual;
    const part = comparison.units[unit];
    const choose = (by) => {
      view.set({ by });
      draw();
    };
    refill(controls, units, () => selector("At equal", units.map((each) => [each, each]), unit, choose));
    refill(tables, [part.tables, part.verdicts], () => [
      element("div", { className: "grid" }, titled(part.tables)),
      element("ul", {}, part.verdicts.map((text) => element("li", {}, text))),
    ]);
    placeSections(sections, part.sections, unit);
    refill(runs, comparison.runs, () => titled(comparison.runs));
  };
  if (saved) return draw(saved.comparison);
  return follow(async (isCurrent) => {
    const comparison = await ask("comparison", names.map((name) => ["run", name]));
    if (isCurrent() && JSON.stringify(comparison) !== JSON.stringify(latest)) draw(comparison);
  }, 30000);
}

function showView() {
  viewNumber += 1;
  hideTrial();
  forgetCharts(main);
  main.replaceChildren();
  runningCurves = {};
  if (saved?.comparison || view.get("compare")) showComparison(view.all().getAll("compare"));
  else if (saved || view.get("run")) showRun(view.get("run"));
  else showListing();
}

addEventListener("hashchange", showView);
