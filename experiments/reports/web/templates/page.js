"use strict";
const data = JSON.parse(document.getElementById("data").textContent);

const LAYOUT = {
  margin: { l: 10, r: 10, t: 10, b: 10 },
  font: { family: "system-ui, sans-serif", size: 12, color: "#1c2730" },
  showlegend: false,
  legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
  hovermode: "closest",
  // On a touch screen, dragging must scroll the page.
  dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
};

async function drawCharts() {
  for (const element of document.querySelectorAll(".chart")) {
    const chart = data.sections[element.dataset.section][1][element.dataset.chart];
    await Plotly.newPlot(element, chart.data, { ...LAYOUT, ...chart.layout }, { responsive: true, displayModeBar: false });
    await new Promise((resolve) => setTimeout(resolve));
  }
  document.body.dataset.drawn = "yes";
}

function cellText(value) {
  if (value === null) return "";
  if (typeof value === "number" && !Number.isInteger(value)) return String(Number(value.toPrecision(5)));
  return (typeof value === "object" ? JSON.stringify(value) : String(value)).slice(0, 120);
}

function setUpTable({ columns, rows }) {
  const PAGE = 25;
  const table = document.getElementById("trials");
  let first = 0;

  function show(from) {
    first = Math.max(0, Math.min(from, Math.floor((rows.length - 1) / PAGE) * PAGE));
    const body = table.tBodies[0];
    body.replaceChildren();
    for (const row of rows.slice(first, first + PAGE)) {
      const line = body.insertRow();
      for (const value of row) line.insertCell().textContent = cellText(value);
    }
    const last = Math.min(first + PAGE, rows.length);
    document.getElementById("shown").textContent = `${Math.min(first + 1, last)} to ${last} of ${rows.length}. A heading sorts.`;
  }

  const header = table.tHead.insertRow();
  columns.forEach((name, k) => {
    const cell = header.appendChild(document.createElement("th"));
    const button = cell.appendChild(document.createElement("button"));
    button.textContent = name;
    button.onclick = () => {
      const sign = cell.getAttribute("aria-sort") === "ascending" ? -1 : 1;
      for (const other of header.cells) other.removeAttribute("aria-sort");
      cell.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      // Empty cells go last in either direction.
      rows.sort((a, b) => (a[k] === null) - (b[k] === null) || sign * ((a[k] > b[k]) - (a[k] < b[k])));
      show(0);
    };
  });
  document.getElementById("previous").onclick = () => show(first - PAGE);
  document.getElementById("next").onclick = () => show(first + PAGE);
  show(0);
}

if (data.table) setUpTable(data.table);
drawCharts();
