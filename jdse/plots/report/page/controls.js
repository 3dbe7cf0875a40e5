// The slider, the choice of a bus or branch, and the links in the tables.
let chosen = data.chosen, waiting = false;
const colourBy = (value) => document.querySelector(`[name=colour][value=${value}]`);

function draw() {
  const frame = +$("slider").value;
  $("time").textContent = times[frame];
  return Promise.all([showMap(chosen, frame, colourBy("loading").checked), showChosen(chosen, frame)]);
}

// A dragged slider fires faster than a large grid can be drawn.
function redraw() {
  if (!waiting) requestAnimationFrame(() => { waiting = false; draw(); });
  waiting = true;
}

function choose({ bus, branch }) {
  if (branch >= 0) chosen = { branch: +branch };
  else if (bus >= 0) chosen = { bus: +bus };
  redraw();
}

function follow({ bus, branch, frame, meter, fault }) {
  if (meter) return plotMeter(+meter, fault);
  const later = data.frames.findIndex((kept) => kept >= +frame);
  $("slider").value = later < 0 ? times.length - 1 : later;
  if (bus || branch) colourBy(branch ? "loading" : "voltage").checked = true;
  choose({ bus, branch });
}

Object.assign($("slider"), { max: times.length - 1, value: data.start, oninput: redraw });
colourBy("voltage").onchange = colourBy("loading").onchange = redraw;
$("bus-search").oninput = ({ target }) => {
  const wanted = target.value.trim().toLowerCase();
  const matches = where(buses.label, (label) => label.toLowerCase().includes(wanted));
  $("bus-names").replaceChildren(...matches.slice(0, 50).map((bus) => new Option(buses.label[bus])));
  if (wanted) choose({ bus: matches.find((bus) => buses.label[bus].toLowerCase() === wanted) ?? matches[0] });
};
document.onclick = ({ target }) => {
  if (target.matches("[data-frame], [data-meter]")) follow(target.dataset);
};

await draw();
$("map").on("plotly_click", ({ points }) => choose({ [points[0].curveNumber ? "bus" : "branch"]: points[0].customdata }));
for (const [id, figure] of Object.entries(data.figures)) await overTime($(id), figure.data, figure.layout);
const suspects = [...document.querySelectorAll("#suspects [data-meter]")];
const lasting = document.querySelectorAll("#suspects .clear").length;
for (const link of suspects.slice(0, Math.min(Math.max(lasting, 2), 8)).reverse()) await follow(link.dataset);
document.body.dataset.ready = "true";
