const STATES = { budget: "finished", epochs: "finished", time: "out of time", finish: "finished by request", patience: "out of patience", target: "target reached" };
const stateText = (state) => STATES[state] ?? state;
const stateMark = (state) => element("span", { className: `state ${state}` }, stateText(state));
const trialLink = (trial, text = String(trial)) => button(text, () => selectTrial(trial), { className: "link" });

class RunView {
  constructor(name) {
    this.name = name;
    this.parts = Object.fromEntries(["headline", "steering", "summary", "sections", "failures", "table"].map((id) => [id, element("div", { id })]));
    main.append(...(saved ? [] : [element("a", { href: "#" }, "All runs")]), ...Object.values(this.parts));
    this.table = new TrialTable(this.parts.table);
    this.sections = [];
  }

  takeNews(news) {
    const { headline, notices, steering, running = {} } = news;
    document.title = headline.title;
    tunedMetric = headline.metric;
    this.canSteer = Boolean(steering);
    refill(this.parts.headline, [headline, notices], () => [
      element("h1", {}, headline.title, stateMark(headline.state)),
      paragraph("quiet", headline.about),
      pairs("figures", headline.figures),
      notices.map((text) => paragraph("note", text)),
    ]);
    refill(this.parts.steering, steering, () => steering && steeringForms(steering.names));
    if (news.rows.length || !this.table.columns.length) this.table.take(news);
    if (JSON.stringify(running) !== JSON.stringify(runningCurves)) {
      runningCurves = running;
      if (this.sections.some(({ title }) => title === "Training")) redrawCharts((chart) => chart.metric === tunedMetric);
      else this.showSections();
    }
  }

  // Until a training has ended, the running ones need a chart of their own.
  showSections() {
    const lacksChart = Object.keys(runningCurves).length && !this.sections.some(({ title }) => title === "Training");
    const layout = { showlegend: true, xaxis: { title: { text: "epoch" }, automargin: true }, yaxis: { automargin: true } };
    const first = { title: "Training", charts: [{ title: `${tunedMetric} by epoch`, metric: tunedMetric, data: [], layout }] };
    placeSections(this.parts.sections, lacksChart ? [first, ...this.sections] : this.sections);
  }

  takeAnalysis({ notes, trials, commands, failures, further_causes, sections }) {
    refill(this.parts.summary, [notes, trials, commands], () => [
      trials.map(({ title, trial, text, params }) => [
        element("h2", {}, `${title}:`, trialLink(trial, `trial ${trial}`)),
        text && paragraph("", text),
        pairs("params", Object.entries(params)),
      ]),
      notes.map((text) => paragraph("note", text)),
      commands.map(([purpose, command]) => element("details", {}, element("summary", {}, purpose), element("pre", {}, command))),
    ]);
    const cells = ([message, count, some]) => [
      element("td", {}, String(count)),
      element("td", { className: "prose" }, message),
      element("td", {}, some.map((trial) => trialLink(trial)), count > some.length && "…"),
    ];
    refill(this.parts.failures, [failures, further_causes], () => failures.length && [
      element("h2", {}, "Failures"),
      element("div", { className: "scroll" }, element("table", {},
        element("tr", {}, ["count", "cause", "trials"].map((text) => element("th", {}, text))),
        failures.map((cause) => element("tr", {}, cells(cause))))),
      further_causes && paragraph("quiet", `${further_causes} more messages are in the table of trials.`),
    ]);
    this.sections = sections;
    this.showSections();
  }

  async poll(isCurrent) {
    const news = await ask("news", [["run", this.name], ["seen", this.mark ?? ""]]);
    if (!isCurrent()) return;
    this.mark = news.mark;
    this.takeNews(news);
    if (news.analysis_mark !== this.analysisMark) {
      const analysis = await ask("analysis", [["run", this.name]]);
      if (!isCurrent()) return;
      this.analysisMark = news.analysis_mark;
      this.takeAnalysis(analysis);
    }
    const row = this.table.rows.get(selectedTrial());
    const hasChanged = news.rows.includes(row);
    if (hasChanged || row?.[1] === "running") await showTrial(hasChanged);
  }
}

function showRun(name) {
  const run = (openRun = new RunView(name));
  if (!saved) return follow((isCurrent) => run.poll(isCurrent), 1000);
  run.takeNews(saved.run);
  run.takeAnalysis(saved.run.analysis);
  return showTrial(true);
}
