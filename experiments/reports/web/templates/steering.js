async function steer(action, argument, outcome) {
  outcome.className = "note";
  outcome.textContent = await ask("steer", [["run", openRun.name]], [action, argument]).then(() => "The request is sent.", (error) => error.message);
}

function trialButtons(trial, status) {
  const outcome = element("p", { role: "status" });
  const has = { stop: ["running", "paused", "unfinished"].includes(status) };
  has.retry = !["running", "unfinished", "outside"].includes(status);
  has.void = has.retry && status !== "voided";
  const questions = { stop: `Stop trial ${trial} for good?`, void: `Strike out the result of trial ${trial}?`, retry: `Replace the result of trial ${trial} by a new training?` };
  const buttons = Object.entries({ stop: "Stop", void: "Void", retry: "Retry" })
    .filter(([action]) => has[action])
    .map(([action, text]) => button(text, () => confirm(questions[action]) && steer(action, trial, outcome), { "data-key": action }));
  return [element("div", { className: "controls" }, buttons), outcome];
}

function steeringForms(names) {
  const outcome = element("p", { id: "outcome", role: "status" });
  const form = (fields, text, send) => {
    const onsubmit = (event) => {
      event.preventDefault();
      send();
    };
    return element("form", { className: "controls", onsubmit }, fields, element("button", {}, text));
  };
  const inputs = names.map(() => element("input", { placeholder: "as the best" }));
  const typed = () => Object.fromEntries(names.map((name, k) => [name, inputs[k].value.trim()]).filter(([, text]) => text));
  const budget = element("input", { type: "number", min: 1, required: true });
  return element(
    "details",
    {},
    element("summary", {}, "Steer this search"),
    form(names.map((name, k) => element("label", {}, name, inputs[k])), "Add this point", () => steer("add", typed(), outcome)),
    form(element("label", {}, "Trials in all", budget), "Change the budget", () => steer("budget", Number(budget.value), outcome)),
    form([], "Finish after the running trials", () => confirm("End the search?") && steer("finish", null, outcome)),
    outcome,
  );
}
