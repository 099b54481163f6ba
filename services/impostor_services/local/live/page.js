const { box, cols, rows } = JSON.parse($("data").textContent);
const POLL_MS = 500;
const KM_PER_DEGREE = 111.195;
const map = drawMap($("map"), cols, rows, Array(cols * rows).keys());
const fleet = $("map").insertBefore(add($("map"), "g"), $("map").querySelector("g"));
const marks = add($("map"), "g");
const unit = Math.max(cols, rows) / 100;

let frame = null; // the followed taxi's latest queries, and the fleet
let own = null; // the query that a click asked, for as long as it is shown
let paused = false;

const project = ([lat, lon]) => [
  (cols * (lon - box.west)) / (box.east - box.west),
  (rows * (box.north - lat)) / (box.north - box.south),
];

function cellOf(point) {
  const [x, y] = project(point).map(Math.floor);
  return (rows - 1 - y) * cols + x;
}

function distanceKm([lat, lon], place) {
  return KM_PER_DEGREE * Math.hypot(place.lat - lat, (place.lon - lon) * Math.cos((lat * Math.PI) / 180));
}

function mark(point, kind, radius, layer = marks) {
  const [cx, cy] = project(point);
  add(layer, "circle", { class: kind, cx, cy, r: radius * unit, "stroke-width": unit / 3 });
}

// `side` is -1 for above the point and 1 for below. At the map's edge the text goes beside it.
function label(point, text, side) {
  const [x, y] = project(point);
  const within = (value, margin, most) => Math.min(Math.max(value, margin), most - margin);
  const fits = within(y + 5 * side * unit, 2 * unit, rows) === y + 5 * side * unit;
  const [dx, dy] = fits ? [0, 5 * side] : [(x < cols / 2 ? 1 : -1) * (text.length + 4), 0];
  const place = { x: within(x + dx * unit, text.length * unit, cols), y: within(y + dy * unit, 2 * unit, rows) + 1.1 * unit };
  add(marks, "text", { ...place, "font-size": 3.2 * unit, "stroke-width": 0.8 * unit }, text);
}

function draw() {
  if (!frame) return;
  const queries = own ? [own] : frame.queries;
  const { time, at, calls, answer } = queries.at(-1);
  const revealed = $("reveal").checked;
  const real = revealed && answer.centre ? cellOf([answer.centre.lat, answer.centre.lon]) : undefined;
  const station = answer.result?.places[0];

  document.body.classList.toggle("revealed", revealed);
  const track = revealed && !own ? frame.track.map(project) : undefined;
  map.show(queries.map((query) => query.calls.map(cellOf)), { real, track });
  marks.replaceChildren();
  fleet.replaceChildren();
  if (revealed) {
    for (const taxi of frame.fleet) mark(taxi, "taxi", 0.45, fleet);
    const side = station && station.lat > at[0] ? 1 : -1;
    if (station) {
      mark([station.lat, station.lon], "station", 1.3);
      label([station.lat, station.lon], "nearest fuel", -side);
    }
    mark(at, "vehicle", 1.1);
    label(at, own ? "you" : "the taxi", side);
  }

  $("title").textContent = own ? "Which dot is you?" : "Which dot is the real taxi?";
  $("clock").textContent = new Date(1000 * time).toISOString().slice(11, 16);
  $("pause").textContent = own ? "Back" : paused ? "Play" : "Pause";
  $("seen").textContent = calls.length
    ? `${calls.length} calls that look alike. Each names the centre of a map cell, and none names a vehicle.`
    : "Nothing. A query that cannot be hidden is never sent.";
  $("calls").replaceChildren();
  for (const call of calls) {
    add($("calls"), "li", cellOf(call) === real ? { class: "own" } : {}, `lat=${call[0].toFixed(4)} lon=${call[1].toFixed(4)}`);
  }
  $("whose").textContent = own ? "What you get" : "What the taxi gets";
  $("answer").textContent = station ? `${station.name}, ${distanceKm(at, station).toFixed(1)} km away` : `No answer: ${answer.error}`;
  $("how").textContent = station ? `The proxy kept the real cell's reply, and dropped the other ${calls.length - 1}.` : "";
}

// Gives null, and says so on the page, if the demo does not answer.
async function call(route, options) {
  const reply = await fetch(route, options).then((response) => response.json()).catch(() => null);
  $("trouble").textContent = reply ? "" : "The demo does not answer. If it has ended, run “impostor demo --serve” again.";
  return reply;
}

async function follow() {
  const held = () => frame && (paused || own);
  if (!held() && !document.hidden) {
    const latest = await call("/frame");
    if (latest && !held() && latest.queries.at(-1).time !== frame?.queries.at(-1).time) {
      frame = latest;
      draw();
    }
  }
  setTimeout(follow, POLL_MS);
}

$("map").onclick = async ({ clientX, clientY }) => {
  const { x, y } = new DOMPoint(clientX, clientY).matrixTransform($("map").getScreenCTM().inverse());
  const lat = box.north - (y / rows) * (box.north - box.south);
  const lon = box.west + (x / cols) * (box.east - box.west);
  const asked = await call("/ask", { method: "POST", body: JSON.stringify({ lat, lon }) });
  if (!asked) return;
  own = asked;
  $("reveal").checked = true;
  draw();
};

$("pause").onclick = () => {
  paused = !own && !paused;
  own = null;
  draw();
};

$("reveal").onchange = draw;
follow();
