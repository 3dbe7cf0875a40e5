// Plots against time, and the chosen bus.
const $ = (id) => document.getElementById(id);
async function unpacked(id) {
  const zipped = await fetch(`data:;base64,${$(id).textContent}`);
  return new Response(zipped.body.pipeThrough(new DecompressionStream("gzip"))).json();
}
const data = await unpacked("payload");
const { buses, branches, drawing, seconds, times } = data;
const meters = { ...data.meters, value: {}, expected: {}, flagged: {} }, blocks = [];

async function loadReadings(meter) {
  const number = Math.floor(meter / meters.perBlock);
  const block = await (blocks[number] ??= unpacked(`readings-${number}`));
  for (const name in block) meters[name][meter] = block[name][meter % meters.perBlock];
}

const BLUE = "#0072B2", VERMILION = "#D55E00", BLACK = "#222222", SIGMAS_FOR_95 = 1.96;
const CONFIG = { responsive: true, displayModeBar: false, showTips: false };
const FONT = { family: "system-ui, sans-serif", size: 12, color: BLACK };
// Plotly reads tags in its labels.
const asText = (words) => words.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
const element = (tag, properties) => Object.assign(document.createElement(tag), properties);
const where = (items, test) => [...items.keys()].filter((i) => test(items[i], i));

function overTime(target, traces, layout) {
  const room = Math.max(2, Math.floor((target.clientWidth - 80) / (7 * times[0].length + 50)));
  const least = Math.ceil(times.length / room);
  const step = [1, 2, 4, 6, 8, 12, 24, 48, 60, 96].find((frames) => frames >= least) ?? least;
  const ticks = where(times, (_, i) => i % step === 0);
  const pad = (seconds.at(-1) - seconds[0]) / 50 || 1;
  return Plotly.react(target, traces, {
    font: FONT,
    margin: { l: 60, r: 20, t: 26, b: 26 },
    showlegend: true,
    legend: { orientation: "h", x: 0, y: 1, yanchor: "bottom" },
    ...layout,
    yaxis: { automargin: true, zeroline: false, ...layout.yaxis },
    xaxis: {
      range: [seconds[0] - pad, seconds.at(-1) + pad],
      tickvals: ticks.map((i) => seconds[i]),
      ticktext: ticks.map((i) => asText(times[i])),
      zeroline: false,
      automargin: true,
    },
  }, CONFIG);
}

const trace = (name, y, look) =>
  ({ name, x: seconds, y, text: times.map(asText), hovertemplate: "%{text}: %{y}", ...look });

function readingTraces(meter, name) {
  const flagged = new Set(meters.flagged[meter]);
  const only = (wanted) => meters.value[meter].map((y, i) => (flagged.has(i) === wanted ? y : null));
  return [
    trace(name, only(false), { mode: "markers", marker: { color: BLACK, size: 4 } }),
    trace("flagged", only(true), { mode: "markers", marker: { color: VERMILION, symbol: "x", size: 7 }, showlegend: flagged.size > 0 }),
  ];
}

async function plotMeter(meter, fault = "") {
  await loadReadings(meter);
  $(`meter-${meter}`)?.remove();
  const plot = element("div", { className: "plot" });
  const caption = element("figcaption");
  caption.append(element("b", { textContent: meters.label[meter] }), fault && `: ${fault}`);
  const figure = element("figure", { id: `meter-${meter}` });
  figure.append(caption, plot);
  $("meter-plots").prepend(figure);
  const expected = trace("expected", meters.expected[meter], { line: { color: BLUE }, connectgaps: true });
  const yaxis = { title: { text: meters.unit[meter] } };
  return overTime(plot, [expected, ...readingTraces(meter, "read")], { yaxis });
}

let latestRequest = 0;

async function showBus(bus, frame) {
  const request = ++latestRequest, here = where(meters.bus, (at) => at === bus);
  await Promise.all(here.map(loadReadings));
  if (request !== latestRequest) return;
  const vm = buses.vm.map((row) => row[bus]);
  const margin = buses.std.map((row) => SIGMAS_FOR_95 * row[bus]);
  const edge = (sign) => vm.map((v, i) => (v === null ? null : v + sign * margin[i]));
  const [low, high] = [edge(-1), edge(1)];
  $("bus-name").textContent = buses.label[bus];
  $("bus-voltage").textContent = vm[frame] === null
    ? `No supply or no estimate at ${times[frame]}.`
    : `${vm[frame].toFixed(4)} p.u. at ${times[frame]} (95 %: ${low[frame].toFixed(4)} to ${high[frame].toFixed(4)})\n`
      + (buses.unobservable[frame].includes(bus) ? "Unobservable, so a guess." : `Limits: ${buses.low[bus]} to ${buses.high[bus]} p.u.`);

  const rows = here.map((meter) => {
    const flagged = meters.flagged[meter].includes(frame);
    const cell = (y, mark) => element("td", {
      textContent: y === null ? "–" : `${mark ? "✕ " : ""}${+y.toPrecision(5)} ${meters.unit[meter]}`,
      title: mark ? "flagged" : "",
      className: mark ? "number clear" : "number",
    });
    const link = element("a", { href: "#meter-plots", textContent: meters.label[meter] });
    link.dataset.meter = meter;
    const row = element("tr");
    row.insertCell().append(link);
    row.append(cell(meters.value[meter][frame], flagged), cell(meters.expected[meter][frame], false));
    return row;
  });
  const none = buses.metered[bus] ? "Its readings were left out of this page." : "No meter is at this bus.";
  const partly = rows.length && rows.length < buses.metered[bus] ? "Its other meters were left out of this page." : "";
  $("bus-readings").tBodies[0].replaceChildren(...rows);
  $("bus-readings").hidden = !rows.length;
  $("bus-note").textContent = rows.length ? partly : none;

  // One closed shape for each spell with supply, so that the band does not bridge an outage.
  const band = { x: [], y: [] };
  for (const start of where(vm, (v, i) => v !== null && (vm[i - 1] ?? null) === null)) {
    const stop = [...vm, null].indexOf(null, start);
    band.x.push(...seconds.slice(start, stop), ...seconds.slice(start, stop).reverse(), null);
    band.y.push(...low.slice(start, stop), ...high.slice(start, stop).reverse(), null);
  }
  const rule = { type: "line", line: { width: 1, dash: "dot" } };
  const reached = [buses.low[bus], buses.high[bus]].filter((limit) => vm.some((v) => v !== null && Math.abs(v - limit) < 0.02));
  const read = here.filter((meter) => meters.unit[meter] === "p.u.").slice(0, 1).flatMap((meter) => readingTraces(meter, "read"));
  // One wild reading would flatten the rest, so the flagged ones do not stretch the axis.
  const shown = [...band.y, ...reached, ...(read[0]?.y ?? [])].filter((y) => y !== null);
  const range = shown.length ? [Math.min(...shown) - 0.002, Math.max(...shown) + 0.002] : [0, 1];
  return overTime($("bus-plot"), [
    { ...band, name: "95 %", mode: "lines", fill: "toself", fillcolor: "#0072B233", line: { color: "#0072B233", width: 1 }, hoverinfo: "skip" },
    trace("estimate", vm, { line: { color: BLUE }, mode: vm.length > 1 ? "lines" : "markers" }),
    ...read,
  ], {
    yaxis: { title: { text: "voltage (p.u.)" }, range },
    shapes: [
      { type: "line", line: { width: 1, color: "#888" }, x0: seconds[frame], x1: seconds[frame], yref: "paper", y0: 0, y1: 1 },
      ...reached.map((limit) => ({ ...rule, xref: "paper", x0: 0, x1: 1, y0: limit, y1: limit })),
    ],
  });
}
