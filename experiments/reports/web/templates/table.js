const PAGE_ROWS = 25;
const STATUSES = ["complete", "running", "paused", "stopped", "failed", "infeasible", "voided", "outside", "unfinished"];
const COMPARISONS = { "<=": (a, b) => a <= b, ">=": (a, b) => a >= b, "<": (a, b) => a < b, ">": (a, b) => a > b };

function cellText(value) {
  if (typeof value !== "number" || Number.isInteger(value)) return String(value ?? "");
  const rounded = Number(value.toPrecision(Math.abs(value) < 100 ? 6 : 9));
  return Math.abs(rounded) < 1e-4 ? rounded.toExponential() : String(rounded);
}

// Numbers come before text, and empty cells last in either direction.
function byCell(column, direction) {
  const kind = (value) => (typeof value === "number" ? 0 : typeof value === "string" ? 1 : 2);
  return ({ [column]: a }, { [column]: b }) => kind(a) - kind(b) || direction * ((a > b) - (a < b));
}

// A word is a trial's number, a comparison such as lr<0.01 or optimizer=adam, or text that a cell holds.
function testFor(word, columns) {
  const [, name, sign, wanted] = word.match(/^(.+?)(<=|>=|<|>|=)(.+)$/) ?? [];
  const k = columns.lastIndexOf(name);
  if (k >= 0 && sign === "=") return (row) => cellText(row[k]) === wanted || row[k] === Number(wanted);
  if (k >= 0) return (row) => typeof row[k] === "number" && COMPARISONS[sign](row[k], Number(wanted));
  if (/^\d+$/.test(word)) return (row) => row[0] === Number(word);
  return (row) => row.some((cell) => cellText(cell).toLowerCase().includes(word.toLowerCase()));
}

class TrialTable {
  rows = new Map();
  columns = [];
  leaders = new Set();

  constructor(parent) {
    const change = (changes) => {
      view.set({ page: null, ...changes });
      this.draw();
    };
    const search = element("input", { type: "search", id: "search", value: view.get("find") ?? "", placeholder: "12, adam, lr<0.01" });
    search.oninput = () => change({ find: search.value });
    const kinds = [["", "all"], ["best", "best, or on the front"], ...STATUSES.map((status) => [status, status])];
    const turn = (pages) => change({ page: this.page + pages || null });
    this.change = change;
    this.table = element("table", { id: "trials" });
    this.previous = button("Previous", () => turn(-1));
    this.next = button("Next", () => turn(1));
    this.shown = element("span", { id: "shown", className: "quiet" });
    parent.append(
      element("h2", {}, "Trials"),
      element("div", { className: "controls" }, element("label", {}, "Search", search), selector("Show", kinds, view.get("show") ?? "", (show) => change({ show }))),
      element("div", { className: "scroll" }, this.table),
      element("div", { className: "controls" }, this.previous, this.next, this.shown),
    );
  }

  take({ rows, columns, is_whole, headline }) {
    if (is_whole) this.rows.clear();
    rows.sort(([a], [b]) => a - b); // so the map stays in the order of the trials' numbers
    rows.forEach((row) => this.rows.set(row[0], row));
    this.columns = columns;
    this.leaders = new Set(headline.leaders);
    this.draw();
  }

  get sorting() {
    return [Math.max(this.columns.indexOf(view.get("sort")), 0), view.get("down") ? -1 : 1];
  }

  matching() {
    const tests = (view.get("find") ?? "").replace(/\s*(<=|>=|<|>|=)\s*/g, "$1").split(/[\s,]+/).filter(Boolean).map((word) => testFor(word, this.columns));
    const show = view.get("show");
    if (show) tests.push((row) => (show === "best" ? this.leaders.has(row[0]) : row[1] === show));
    const rows = tests.reduce((kept, test) => kept.filter(test), [...this.rows.values()]);
    const [column, direction] = this.sorting;
    if (column === 0) return direction > 0 ? rows : rows.reverse();
    return rows.sort(byCell(column, direction));
  }

  turnTo(trial) {
    const place = this.matching().findIndex((row) => row[0] === trial);
    if (place >= 0) view.set({ page: Math.floor(place / PAGE_ROWS) || null });
    this.draw();
  }

  draw() {
    const rows = this.matching();
    const lastPage = Math.max(Math.ceil(rows.length / PAGE_ROWS) - 1, 0);
    this.page = Math.min(Math.max(Number(view.get("page")) || 0, 0), lastPage);
    const visible = rows.slice(this.page * PAGE_ROWS, (this.page + 1) * PAGE_ROWS);
    const marks = [this.columns, this.sorting, selectedTrial(), [...this.leaders]];
    refill(this.table, [visible, marks], () => [element("thead", {}, this.header()), element("tbody", {}, visible.map((row) => this.line(row)))]);
    this.previous.disabled = this.page === 0;
    this.next.disabled = this.page === lastPage;
    this.shown.textContent = rows.length ? `${this.page * PAGE_ROWS + 1} to ${this.page * PAGE_ROWS + visible.length} of ${rows.length}` : "No trial matches.";
  }

  header() {
    const [sorted, direction] = this.sorting;
    return element("tr", {}, this.columns.map((name, k) => {
      const sort = () => this.change({ sort: name, down: k === sorted && direction > 0 ? 1 : null });
      const order = k === sorted ? { "aria-sort": direction > 0 ? "ascending" : "descending" } : {};
      return element("th", order, button(name + (k === sorted ? (direction > 0 ? " ↑" : " ↓") : ""), sort, { "data-key": `column-${k}` }));
    }));
  }

  line(row) {
    const [trial] = row;
    const marks = { className: this.leaders.has(trial) ? "leader" : "", "aria-selected": trial === selectedTrial() };
    const opener = button(String(trial), null, { className: "link", "data-key": `trial-${trial}` });
    const cells = this.columns.slice(1).map((_, k) => element("td", {}, cellText(row[k + 1])));
    return element("tr", { ...marks, onclick: () => selectTrial(trial) }, element("td", {}, opener), cells);
  }
}
