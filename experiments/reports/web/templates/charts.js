const styleOf = (name) => getComputedStyle(document.documentElement).getPropertyValue(name).trim();
const selectedTrial = () => (/^\d+$/.test(view.get("trial") ?? "") ? Number(view.get("trial")) : null);
const hasMouse = matchMedia("(pointer: fine)").matches;
let runningCurves = {};
let selectedCurves = null;
let tunedMetric = null;

// A chart is drawn once it is near the window, so a large run opens quickly and costs little to follow.
const nearby = new IntersectionObserver(
  (entries) => entries.forEach(({ target, isIntersecting }) => {
    target.isNear = isIntersecting;
    drawIfStale(target);
  }),
  { rootMargin: "300px" },
);
const resizing = new ResizeObserver((entries) => entries.forEach(({ target }) => target.isConnected && target.data && Plotly.Plots.resize(target)));

function redrawCharts(which = () => true) {
  for (const holder of document.querySelectorAll(".chart")) {
    holder.isStale ||= which(holder.chart);
    drawIfStale(holder);
  }
}
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => redrawCharts());

function overlaysOn(chart) {
  const trial = selectedTrial();
  const chosen = { color: styleOf("--chosen"), width: 3 };
  const common = { hoverinfo: "skip", showlegend: false, name: "selected" };
  const overlays = [];
  if (chart.metric === tunedMetric) {
    for (const [number, y] of Object.entries(runningCurves)) {
      const line = Number(number) === trial ? chosen : { color: "#009e73", width: 2 };
      const hovertemplate = `trial ${Number(number)}: %{y}<extra></extra>`;
      overlays.push({ x: y.map((_, k) => k + 1), y, meta: Number(number), line, name: "running", legendgroup: "running", showlegend: !overlays.length, hovertemplate });
    }
  }
  if (trial === null) return overlays;
  const [x, y] = (chart.metric && Object.hasOwn(selectedCurves ?? {}, chart.metric) && selectedCurves[chart.metric]) || [];
  if (x) overlays.push({ ...common, x, y, line: chosen, mode: x.length > 1 ? "lines" : "markers" });
  for (const trace of chart.data.filter((each) => each.customdata?.includes(trial))) {
    const pick = (values) => values.filter((_, k) => trace.customdata[k] === trial);
    const marks = { ...common, x: pick(trace.x), y: pick(trace.y) };
    if (trace.type === "bar") overlays.push({ ...marks, type: "bar", orientation: "h", base: pick(trace.base), marker: { color: chosen.color } });
    else if (trace.mode === "lines") overlays.push({ ...marks, mode: "lines", line: chosen });
    else overlays.push({ ...marks, mode: "markers", marker: { color: chosen.color, symbol: "circle-open", size: 16, line: chosen } });
  }
  return overlays;
}

function zooms() {
  try {
    return JSON.parse(view.get("zoom")) ?? {};
  } catch {
    return {};
  }
}

function noteZoom(holder, change) {
  if (!Object.keys(change).some((key) => key.includes("range"))) return;
  const all = zooms();
  if (Object.keys(change).some((key) => key.includes("autorange"))) delete all[holder.dataset.name];
  else all[holder.dataset.name] = [holder.layout.xaxis.range, holder.layout.yaxis.range];
  view.set({ zoom: Object.keys(all).length ? JSON.stringify(all) : null });
}

async function drawIfStale(holder) {
  if (!(holder.isStale && holder.isNear && holder.isConnected)) return;
  holder.isStale = false;
  const { chart } = holder;
  const layout = {
    margin: { t: 8, r: 8, b: 36, l: 44 },
    font: { color: styleOf("--text"), size: 12 },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    legend: { orientation: "h", y: 1, yanchor: "bottom" },
    showlegend: false,
    hovermode: "closest",
    dragmode: hasMouse ? "zoom" : false, // a finger has to scroll the page
    ...structuredClone(chart.layout),
  };
  ["xaxis", "yaxis"].forEach((axis, k) => {
    const range = zooms()[holder.dataset.name]?.[k];
    layout[axis] = { gridcolor: styleOf("--line"), ...layout[axis], ...(range && { range, autorange: false }) };
  });
  const isNew = !holder.data;
  await Plotly.react(holder, [...chart.data, ...overlaysOn(chart)], layout, { displayModeBar: false, showTips: false });
  if (isNew) {
    holder.on("plotly_click", ({ points: [point] }) => {
      const trial = point.customdata ?? point.data.meta;
      if (Number.isInteger(trial)) selectTrial(trial);
    });
    holder.on("plotly_relayout", (change) => noteZoom(holder, change));
    resizing.observe(holder);
  }
  document.body.dataset.drawn = "";
}

// Puts charts in a grid, and keeps the figures that it has already.
function placeCharts(grid, charts, prefix) {
  const earlier = new Map([...grid.children].map((figure) => [figure.lastChild.dataset.name, figure]));
  const figures = charts.map((chart) => {
    const name = `${prefix}${chart.name ?? chart.title}`;
    const holder = earlier.get(name)?.lastChild ?? element("div", { className: "chart", role: "img", "data-name": name, "aria-label": chart.name ?? chart.title });
    const figure = earlier.get(name) ?? element("figure", {}, element("figcaption"), holder);
    earlier.delete(name);
    figure.firstChild.replaceChildren(chart.title, " ", element("small", {}, chart.note));
    holder.style.height = `${chart.layout.height ?? 300}px`;
    Object.assign(holder, { chart, isStale: true });
    nearby.observe(holder);
    return figure;
  });
  earlier.forEach((figure) => forgetCharts(figure));
  if (figures.length !== grid.children.length || figures.some((figure, k) => figure !== grid.children[k])) grid.replaceChildren(...figures);
  figures.forEach((figure) => drawIfStale(figure.lastChild));
}

function forgetCharts(parent) {
  for (const holder of parent.querySelectorAll(".chart")) {
    nearby.unobserve(holder);
    resizing.unobserve(holder);
    Plotly.purge(holder);
  }
}

function contourChart({ axes, grids, trials, metric, sign }, i, j) {
  const grid = grids[`${Math.min(i, j)},${Math.max(i, j)}`];
  const z = i < j ? grid : grid[0].map((_, k) => grid.map((row) => row[k]));
  const type = [i, j].some((k) => axes[k].settings.type === "category") ? "heatmap" : "contour";
  const colours = { colorscale: "Viridis", reversescale: sign > 0, colorbar: { thickness: 12, title: { text: metric, side: "right" } } };
  const marker = { color: "white", size: 6, line: { color: "#222", width: 1 } };
  return {
    title: `${axes[j].title} against ${axes[i].title}`,
    note: "The model's value, with the other parameters as in the best trial. Yellow is better.",
    data: [
      { type, x: axes[i].steps, y: axes[j].steps, z, ...colours, line: { width: 0 }, hoverinfo: "skip" },
      { x: axes[i].trials, y: axes[j].trials, customdata: trials, mode: "markers", marker, hovertemplate: "trial %{customdata}<extra></extra>" },
    ],
    layout: { height: 380, xaxis: { automargin: true, ...axes[i].settings }, yaxis: { automargin: true, ...axes[j].settings } },
  };
}

function placeContour(controls, grid, contours, prefix) {
  const titles = contours.axes.map((axis) => axis.title);
  const i = Math.max(titles.indexOf(view.get("across")), 0);
  const wanted = titles.indexOf(view.get("up"));
  const j = wanted < 0 || wanted === i ? Number(i === 0) : wanted;
  const options = [...titles].sort().map((title) => [title, title]);
  controls.choose = (changes) => {
    view.set(changes);
    placeContour(controls, grid, contours, prefix);
  };
  refill(controls, options, () => [
    selector("Contour across", options, titles[i], (across) => controls.choose({ across })),
    selector("Contour up", options, titles[j], (up) => controls.choose({ up })),
  ]);
  controls.querySelectorAll("select").forEach((select, k) => (select.value = titles[[i, j][k]]));
  placeCharts(grid, [contourChart(contours, i, j)], prefix);
}

function placeSections(parent, sections, prefix = "") {
  const earlier = new Map([...parent.children].map((each) => [each.dataset.title, each]));
  const blocks = sections.map(({ title }) => {
    const parts = () => [element("h2", {}, title), paragraph("quiet"), element("div"), element("div", { className: "controls" }), element("div", { className: "grid" })];
    const block = earlier.get(title) ?? element("section", { "data-title": title }, parts());
    earlier.delete(title);
    return block;
  });
  earlier.forEach((block) => forgetCharts(block));
  if (blocks.length !== parent.children.length || blocks.some((block, k) => block !== parent.children[k])) parent.replaceChildren(...blocks);
  sections.forEach(({ title, note, charts, contours }, k) => {
    const [, noteHolder, grid, controls, contourGrid] = blocks[k].children;
    noteHolder.textContent = note ?? "";
    grid.className = charts[0].layout.height < 300 ? "grid small" : "grid";
    placeCharts(grid, charts, prefix && `${prefix} ${title}: `);
    if (contours) placeContour(controls, contourGrid, contours, `${title}: `);
  });
}
