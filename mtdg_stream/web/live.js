// Everything from the feed reaches the page through textContent, and so stays text.
const cards = new Map();
const byId = (id) => document.getElementById(id);
const count = (n) => n.toLocaleString("en");
const ALARMS = { silent: "feed silent", worse_than_baseline: "worse than baseline" };

function age(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.max(0, Math.floor(seconds / size))} ${unit}`;
}

function drawTrail(part, trail, swaps) {
  if (trail.length < 2) return;
  const losses = trail.flatMap(([, model, baseline]) => [model, baseline]);
  const [low, high, first, last] = [Math.min(...losses), Math.max(...losses), trail[0][0], trail.at(-1)[0]];
  const x = (n) => 36 + (402 * (n - first)) / (last - first);
  const y = (loss) => 125 - (115 * (loss - low)) / (high - low || 1);
  part(".model-line").setAttribute("points", trail.map((point) => `${x(point[0])},${y(point[1])}`).join(" "));
  part(".baseline-line").setAttribute("points", trail.map((point) => `${x(point[0])},${y(point[2])}`).join(" "));
  part(".swaps").setAttribute("d", swaps.filter((n) => first <= n && n <= last).map((n) => `M${x(n)} 4V131`).join(""));
  part(".low").textContent = low.toFixed(2);
  part(".high").textContent = high.toFixed(2);
  part(".first").textContent = `event ${count(first)}`;
  part(".last").textContent = count(last);
}

function draw(data) {
  if (!cards.has(data.symbol)) cards.set(data.symbol, byId("card").content.firstElementChild.cloneNode(true));
  const card = cards.get(data.symbol);
  const part = (selector) => card.querySelector(selector);
  const { forecast, counters, alarms } = data;
  const gain = forecast?.scored ? forecast.baseline - forecast.cross_entropy : 0;
  part("h2").textContent = data.symbol;
  part(".verdict").className = `verdict ${alarms.length ? "bad" : gain > 0.001 ? "good" : "soft"}`;
  part(".verdict").textContent =
    alarms.map((kind) => ALARMS[kind] ?? kind.replaceAll("_", " ")).join(", ") ||
    (data.model_age === null ? "warming up" : `${Math.abs(gain).toFixed(3)} ${gain < 0 ? "worse" : "better"} than baseline`);
  part(".feed").textContent =
    `heard ${age(data.silence)} ago · ${count(counters.messages)} messages · ${count(counters.gaps)} gaps · ` +
    `${count(counters.duplicate + counters.late)} skipped`;
  if (!forecast) return card;
  part(".event").textContent = `next: event ${count(forecast.n)}`;
  forecast.probs.forEach((p, state) => {
    card.querySelectorAll(".bar")[state].style.width = `${100 * p}%`;
    card.querySelectorAll(".percent")[state].textContent = `${(100 * p).toFixed(1)}%`;
  });
  const percent = (p) => `${(100 * p).toFixed(1)}%`;
  part(".within").textContent = (forecast.within ?? [])
    .map((w) => `within ${w.seconds} s: trade ${percent(w.p_trade)}, up ${percent(w.p_up)}, down ${percent(w.p_down)}`)
    .join("\n");
  part(".score").textContent = forecast.scored
    ? `${forecast.cross_entropy.toFixed(3)} against ${forecast.baseline.toFixed(3)} over ${count(forecast.scored)} events` +
      (forecast.lead ? `, ${forecast.lead * 1000} ms late` : "")
    : "nothing scored yet";
  const fitted = data.model_age === null ? "" : ` · fitted ${age(data.model_age)} ago`;
  part(".model").textContent = `${forecast.model}${fitted} · ${forecast.price_change} rule`;
  drawTrail(part, data.trail, data.swaps);
  return card;
}

function drawAlarm({ symbol, kind, since, detail }) {
  const line = document.createElement("li");
  line.textContent = `${symbol ?? "service"} · ${kind} since ${new Date(since / 1e6).toLocaleString()}: ${detail}`;
  return line;
}

function showState(text, tone) {
  byId("state").textContent = text;
  byId("state").className = tone;
}

async function refresh() {
  try {
    const response = await fetch(`live.json?search=${encodeURIComponent(byId("search").value)}`, { signal: AbortSignal.timeout(5000) });
    const { connected, matches, cards: shown, alarms } = await response.json();
    byId("cards").replaceChildren(...shown.map(draw));
    byId("alarms").replaceChildren(...alarms.map(drawAlarm));
    if (connected && alarms.length) showState(`online, with alarms · ${shown.length} of ${count(matches)} symbols`, "bad");
    else if (connected) showState(matches ? `online · ${shown.length} of ${count(matches)} symbols` : "online · no symbol to show", "good");
    else showState("the service has lost its broker", "bad");
  } catch {
    showState("the service does not answer: these figures are stale", "bad");
  }
  setTimeout(refresh, 1000); // counted from the answer, so requests never pile up
}

refresh();
