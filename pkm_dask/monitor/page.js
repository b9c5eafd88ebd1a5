// Follows one run, and keeps what it has seen when the scheduler goes. Users' text is only ever textContent.
const SECONDS_TO_STALL = 4, SECONDS_TO_LOSE = 20, SECONDS_TO_MENTION = 10;
const SOURCES = ["history", "search", "stream", "sizes", "ranked"];
const known = new Map();
let chosen = location.hash.slice(1);
let answered = null, isRefused = false;

const element = id => document.getElementById(id);
const now = () => performance.now() / 1000;
const count = value => value.toLocaleString("en-US");

function duration(seconds) {
  if (seconds < 100) return `${seconds.toFixed(seconds < 10 ? 1 : 0)} s`;
  return seconds < 6000 ? `${(seconds / 60).toFixed(0)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

// Written out, unless any of the numbers that stand beside it would be too long.
function inDigits(value, digits, beside, limit) {
  const rounded = Number(value.toPrecision(digits));
  const isPlain = !rounded || beside.map(Math.abs).every(size => !size || (size >= 1e-4 && size < limit));
  if (isPlain) return rounded.toLocaleString("en-US", {maximumSignificantDigits: digits});
  return rounded.toExponential().replace("+", "");
}

// Bokeh calls this.
function tickLabel(tick, ticks) {
  return inDigits(tick, 12, ticks, 1e9);
}

function make(tag, text, attributes = {}) {
  const made = document.createElement(tag);
  made.append(text ?? "");
  for (const [name, value] of Object.entries(attributes)) if (value) made.setAttribute(name, value);
  return made;
}

// What has not changed is left alone, so that it can be selected and clicked.
function put(place, ...children) {
  const wanted = place.cloneNode();
  wanted.append(...children.filter(Boolean));
  place.hidden = !wanted.hasChildNodes();
  if (wanted.innerHTML !== place.innerHTML) place.replaceChildren(...wanted.childNodes);
}

// A run that has not ended is only as well as the last answer about it is fresh.
function asOfNow(run) {
  const age = now() - run.received;
  if (run.closed) return run;
  if (run.state === "lost" || (run.received === answered && age < SECONDS_TO_STALL)) {
    return {...run, quiet: run.quiet + age};
  }
  const isLost = isRefused || run.received !== answered || age > SECONDS_TO_LOSE;
  const message = isLost
    ? "The scheduler is out of reach, and the outcome unknown. The job was killed, or this page is cut off."
    : "The scheduler does not answer.";
  return {...run, state: isLost ? "lost" : "stalled", running: !isLost, message, quiet: run.quiet + age};
}

function factsOf(run) {
  const isDone = run.state === "done", saved = run.checkpoint;
  const none = run.state === "interrupted" && run.n_clusters && "none";
  const after = run.n_iter && `after ${count(run.n_iter)} iteration${run.n_iter > 1 ? "s" : ""}`;
  const isQuiet = !run.closed && (run.state !== "running" || run.quiet > SECONDS_TO_MENTION);
  return {
    "SSE": typeof run.sse === "number" && inDigits(run.sse, 10, [run.sse], 1e15),
    "Converged": after && (run.converged ? `yes, ${after}` : `no, stopped ${after}`),
    "Time": duration(run.seconds),
    "Last news": isQuiet && `${duration(run.quiet)} ago`,
    "Result": isDone && (run.output ? run.result : "in the estimator"),
    "Checkpoint": !isDone && (saved ? `iteration ${count(saved.iteration)}, in ${saved.place}` : none),
  };
}

function showSummary(run) {
  const isDone = run.state === "done", at = isDone ? run.phases.length : run.phases.indexOf(run.phase);
  element("state").textContent = element("state").dataset.state = run.state;
  document.title = `${run.state}: ${run.command} · PKM`;
  put(element("job"), `${run.command} ${run.source}${run.k && `, k = ${run.k}`}`);
  const fit = [
    run.candidate && (run.is_kept ? `Kept ${run.candidate}.` : `${run.running ? "Fitting" : "Got as far as"} ${run.candidate}.`),
    run.resumed_at !== null && `Resumed from the checkpoint at iteration ${count(run.resumed_at)}.`,
  ];
  put(element("fit"), fit.filter(Boolean).join(" "));
  put(element("phases"), ...run.phases.map(
    (name, index) => make("li", name, {class: index < at && "past", "aria-current": index === at && "step"})
  ));
  const goesOn = isDone && run.command.startsWith("run ");
  put(element("message"), run.message, goesOn && "The fit is done. The pipeline's record tells how its later steps end.");
  // An estimate of the time left holds only while the run moves.
  put(element("status"), run.state === "running" ? run.status : !isDone && `Last: ${run.status.split(";")[0]}`);
  const facts = Object.entries(factsOf(run)).filter(([, value]) => value);
  put(element("facts"), ...facts.flatMap(([name, value]) => [make("dt", name), make("dd", value)]));
  put(element("warnings"), ...run.warnings.map(text => make("li", text)));
}

function chartsThatApply(run) {
  const points = values => values.filter(value => value !== null);
  // By more than rounding, which an axis would blow up into a slope.
  const varies = values => Math.min(...points(values)) < (1 - 1e-9) * Math.max(...points(values));
  const {objective, step, soft_share, moved} = run.history, isRanked = run.ranked.rank.length > 0;
  return {
    search: varies(run.search.objective),
    stream: varies(run.stream.objective),
    objective: varies(objective),
    step: varies(step.filter(Boolean)),
    soft_share: varies(soft_share),
    moved: moved.some((value, at) => value && typeof moved[at + 1] === "number"),
    sizes: run.n_clusters > 0 && !isRanked,
    ranked: isRanked,
  };
}

// Whole powers of ten, and at most six, since Bokeh's own ticks crowd together.
function fitStepAxis(plots, steps) {
  const powers = steps.map(Math.log10), low = Math.floor(Math.min(...powers));
  const decades = Math.max(Math.ceil(Math.max(...powers)) - low, 1), stride = Math.ceil(decades / 5);
  const ticks = Array.from({length: Math.ceil(decades / stride) + 1}, (_, at) => 10 ** (low + at * stride));
  plots.get_model_by_name("step ticks").ticks = ticks;
  plots.get_model_by_name("step range").setv({start: ticks[0] / 1.2, end: ticks.at(-1) * 1.2});
}

let drawn = null;
function showCharts(run) {
  const plots = window.Bokeh?.documents?.[0], applies = plots && run?.history ? chartsThatApply(run) : {};
  const numbers = run?.is_kept ? "Rows in the result's clusters." : "Rows so far, or their shares. The result numbers the clusters anew.";
  for (const card of document.querySelectorAll("[data-chart]")) {
    const name = card.dataset.chart;
    card.hidden = !applies[name];
    const all = name === "ranked" && applies.ranked ? `All ${count(run.n_clusters)} clusters. ` : "";
    put(card.querySelector(".note"), ["sizes", "ranked"].includes(name) && all + numbers);
  }
  if (!plots || !run?.history) return;
  const content = JSON.stringify(SOURCES.map(name => run[name]));
  if (content === drawn) return;
  drawn = content;
  if (applies.step) fitStepAxis(plots, run.history.step.filter(Boolean));
  for (const name of SOURCES) {
    const withGaps = ([column, values]) => [column, values.map(value => value ?? NaN)];
    plots.get_model_by_name(name).data = Object.fromEntries(Object.entries(run[name]).map(withGaps));
  }
}

function showTable(runs) {
  element("runs").hidden = runs.every(run => run.id === chosen);
  put(element("runs").querySelector("tbody"), ...runs.map(run => {
    const row = make("tr", "", {"aria-current": run.id === chosen && "true"});
    const started = new Date(1000 * run.started).toLocaleString([], {dateStyle: "medium", timeStyle: "medium"});
    row.append(
      make("td", make("span", run.state + (run.converged === false ? ", not converged" : ""), {"data-state": run.state})),
      make("td", make("a", started, {href: `#${run.id}`})),
      make("td", run.command),
      make("td", run.k, {"data-label": "k"}),
      make("td", run.source, {"data-label": "input", class: "path"}),
      make("td", run.output, {"data-label": "output", class: "path"}),
    );
    return row;
  }));
}

function show() {
  const runs = [...known.values()].map(asOfNow).sort((one, other) => other.started - one.started);
  const run = runs.find(run => run.id === chosen);
  if (run) {
    showSummary(run);
  } else if (isRefused || answered !== null) {
    const absent = chosen ? "This scheduler does not know that run, or has forgotten it." : "No job has run here yet.";
    element("state").textContent = element("state").dataset.state = chosen || isRefused ? "unknown" : "waiting";
    for (const id of ["job", "fit", "phases", "status", "facts", "warnings"]) put(element(id));
    put(element("message"), isRefused ? "The scheduler has gone." : absent);
  }
  showCharts(run);
  showTable(runs);
}

function take(runs) {
  [answered, isRefused] = [now(), false];
  for (const id of known.keys()) if (id !== chosen && !runs.some(run => run.id === id)) known.delete(id);
  for (const run of runs) known.set(run.id, {...known.get(run.id), ...run, received: answered});
  if (!chosen && runs.length) history.replaceState(null, "", `#${chosen = runs[0].id}`);
}

async function follow() {
  for (;;) {
    const query = new URLSearchParams({viewer: document.body.dataset.viewer, run: chosen});
    // The scheduler then holds the request until there is something new to show.
    if (answered !== null) query.set("wait", "yes");
    try {
      const answer = await fetch(`pkm/runs.json?${query}`, {signal: AbortSignal.timeout(1000 * SECONDS_TO_LOSE)});
      take((await answer.json()).runs);
    } catch {
      isRefused = true;
      await new Promise(resolve => setTimeout(resolve, 2000));
    }
    show();
  }
}

onhashchange = () => {
  chosen = location.hash.slice(1);
  show();
  scrollTo(0, 0);
};
setInterval(show, 1000);
follow();
