const { summary, horizons: titles, classes, visited, outlines, day, caution } = JSON.parse($("data").textContent);
const first = summary.generators[0];
const methods = [...summary.generators, ...summary.baselines];
const horizons = Object.keys(first.horizons);
const widest = horizons.at(-1);
const [cols, rows] = summary.map_cells;
const COLOURS = { single: "#8795a5", hour: "#d98a00", all: "#1f63b5" };
const LINE = "#dde2e8";

const percent = (share) => (share === null ? "" : `${(100 * share).toFixed(1)} %`);
const interval = (rate) => `${(100 * rate.low).toFixed(1)}–${percent(rate.high)}`;
const hue = (kind) => `hsl(${(210 + kind * 137.5) % 360} 55% ${[52, 68, 40][kind % 3]}%)`;
const km = (distance) => `${distance.toFixed(2)} km`;
const best = (score) => score.attackers[score.best].hit_rate;

function ticks(most) {
  const unit = 10 ** Math.floor(Math.log10(most / 5));
  const step = [1, 2, 5, 10].map((times) => times * unit).find((size) => most / size <= 5);
  return Array.from({ length: Math.ceil(most / step) + 1 }, (_, i) => +(i * step).toPrecision(6));
}

function drawHeadline() {
  const { setup, vehicles } = summary;
  $("setting").textContent =
    `The ${first.name} generator, ${setup.impostors} impostors, a query every ${setup.every_s} s, ` +
    `${cols}×${rows} cells of ${setup.parameters.grid.cell_size_m} m. ${vehicles.model} vehicles ` +
    `built the model, ${vehicles.attacker} are the attacker's, and ${vehicles.scored} were scored ` +
    `on ${first.batches.toLocaleString("en")} batches (${percent(first.served)} served).`;
  $("caution").textContent = caution;
  const cards = horizons.map((horizon) => {
    const score = first.horizons[horizon];
    return [titles[horizon], best(score).value, `${interval(best(score))}, ${score.best}`];
  });
  for (const [title, share, note] of [...cards.reverse(), ["chance", first.chance, "a blind guess"]]) {
    const card = add($("headline"), "div", {}, title);
    add(card, "b", {}, percent(share));
    add(card, "small", {}, note);
  }
}

// Each line is a name and a function from a horizon to a rate.
function drawRates(svg, lines) {
  const rates = lines.flatMap(([, rate]) => horizons.map(rate)).filter(Boolean);
  const scale = ticks(Math.min(1, Math.max(first.chance * 1.5, ...rates.map((rate) => rate.high))));
  const x = (share) => 155 + (share / scale.at(-1)) * 340;
  const pitch = Math.min(52, 330 / lines.length);
  const bottom = 20 + pitch * lines.length;
  svg.setAttribute("viewBox", `0 0 520 ${bottom + 20}`);
  for (const tick of scale) {
    add(svg, "path", { d: `M${x(tick)} 20V${bottom}`, stroke: LINE });
    add(svg, "text", { x: x(tick), y: bottom + 15, "text-anchor": "middle" }, `${+(100 * tick).toFixed(1)} %`);
  }
  add(svg, "path", { d: `M${x(first.chance)} 16V${bottom}`, stroke: "black", "stroke-dasharray": "4 3" });
  add(svg, "text", { x: x(first.chance), y: 11, "text-anchor": "middle" }, "chance");
  lines.forEach(([name, rateAt], line) => {
    const middle = 20 + pitch * (line + 0.5);
    add(svg, "text", { x: 147, y: middle + 4, "text-anchor": "end" }, name);
    horizons.forEach((horizon, place) => {
      const rate = rateAt(horizon);
      if (!rate) return;
      const y = middle + 10 * (place - (horizons.length - 1) / 2);
      const colour = COLOURS[horizon];
      add(svg, "path", { d: `M${x(rate.low)} ${y}H${x(rate.high)}`, stroke: colour, "stroke-width": 2 });
      const dot = add(svg, "circle", { cx: x(rate.value), cy: y, r: 4, fill: colour });
      add(dot, "title", {}, `${titles[horizon]}: ${percent(rate.value)} (${interval(rate)})`);
    });
  });
  for (const horizon of horizons) {
    const entry = add(svg.nextElementSibling, "span");
    add(entry, "span", { style: `color: ${COLOURS[horizon]}` }, "● ");
    entry.append(titles[horizon]);
  }
}

function drawFeatures() {
  const leaks = Object.entries(first.importance).filter(([, bits]) => bits >= 0.001).slice(0, 10);
  $("features").setAttribute("viewBox", `0 0 520 ${36 * leaks.length + 1}`);
  leaks.forEach(([name, bits], line) => {
    const width = (460 * bits) / leaks[0][1];
    add($("features"), "text", { y: 36 * line + 13 }, name);
    add($("features"), "rect", { y: 36 * line + 18, width, height: 10, fill: COLOURS.all });
    add($("features"), "text", { x: width + 6, y: 36 * line + 27 }, bits.toFixed(3));
  });
  $("features-note").textContent = leaks.length
    ? "Information lost, in bits a batch, when one feature is shuffled among the entries."
    : "No feature is worth a thousandth of a bit a batch to it.";
}

function drawNoise() {
  const svg = $("noise");
  const noise = summary.laplace.map((each) => [
    each.displacement_km,
    each.least_error_km,
    `ε = ${each.epsilon_per_km}/km`,
  ]);
  const ours = summary.generators.map((each) => [
    summary.displacement_km,
    each.horizons[widest].least_error_km,
    each.name,
  ]);
  const [across, up] = [0, 1].map((axis) => ticks(1.1 * Math.max(0.1, ...[...noise, ...ours].map((p) => p[axis]))));
  const x = (value) => 50 + (value / across.at(-1)) * 440;
  const y = (value) => 310 - (value / up.at(-1)) * 280;
  svg.setAttribute("viewBox", "0 0 520 350");
  for (const tick of across) add(svg, "text", { x: x(tick), y: 326, "text-anchor": "middle" }, tick);
  for (const tick of up) {
    add(svg, "path", { d: `M50 ${y(tick)}H490`, stroke: LINE });
    add(svg, "text", { x: 42, y: y(tick) + 4, "text-anchor": "end" }, tick);
  }
  add(svg, "text", { x: 0, y: 14 }, "attacker's least error, km");
  add(svg, "text", { x: 270, y: 345, "text-anchor": "middle" }, "answer displaced by, km");
  const points = noise.map(([a, b]) => `${x(a)},${y(b)}`).join(" ");
  add(svg, "polyline", { points, fill: "none", stroke: COLOURS.hour });
  for (const [set, fill, dy] of [[noise, COLOURS.hour, 15], [ours, COLOURS.all, 4]]) {
    for (const [a, b, name] of set) {
      add(svg, "circle", { cx: x(a), cy: y(b), r: 5, fill });
      add(svg, "text", { x: x(a) + 8, y: y(b) + dy }, name);
    }
  }
}

function drawClasses() {
  drawMap($("classes"), cols, rows, visited, (cell) => (classes[cell] < 0 ? LINE : hue(classes[cell])));
  const count = new Set(classes.filter((kind) => kind >= 0)).size;
  $("classes-note").textContent =
    `${count} ${count === 1 ? "class" : "classes"}. Cells of one colour see people arrive and leave at like hours. ` +
    "Grey cells have too few stations for a class. North is up.";
}

function drawDay() {
  const map = drawMap($("day"), cols, rows, visited);
  const hits = day.real.filter((real, frame) => real === day.named[frame]).length;
  const slider = $("time");
  slider.max = day.cells.length - 1;
  slider.value = slider.max >> 1;

  function show() {
    const frame = +slider.value;
    const revealed = $("reveal").checked;
    const batches = day.cells.slice(0, frame + 1);
    const track = batches.map((cells, at) => map.centre(cells[day.real[at]])).slice(-13);
    const [real, named] = [day.real, day.named].map((entries) => day.cells[frame][entries[frame]]);
    map.show(batches, revealed ? { real, track, named } : {});
    $("clock").textContent = new Date(1000 * day.second[frame]).toISOString().slice(11, 16);
    $("day-note").textContent = revealed
      ? `Red is real, with its last steps. The ring is the best attacker's guess: right in ${hits} of ${day.real.length} batches this day.`
      : "Each large dot is an entry of the batch, and one of them is real. Faint dots are the entries of the two batches before.";
  }

  let timer = null;
  $("play").onclick = () => {
    const step = () => {
      slider.value = (+slider.value + 1) % day.cells.length;
      show();
    };
    timer = timer ? clearInterval(timer) : setInterval(step, 350);
    $("play").textContent = timer ? "Pause" : "Play";
  };
  slider.oninput = $("reveal").onchange = show;
  show();
}

function addRow(table, tag, cells) {
  const row = add(table, "tr");
  for (const cell of cells) add(row, tag, {}, cell);
}

function drawRegions() {
  const { regions } = summary;
  // Longitudes count from the first region, so the 180th meridian cuts nothing.
  const [midLat, midLon] = regions[0].middle;
  const project = (lat, lon) => [(((lon - midLon + 540) % 360) - 180) * Math.cos((midLat * Math.PI) / 180), -lat];
  const corners = regions.flatMap(({ bbox: [south, west, north, east] }) => [project(south, west), project(north, east)]);
  const [xs, ys] = [0, 1].map((axis) => corners.map((point) => point[axis]));
  const [left, top] = [Math.min(...xs), Math.min(...ys)];
  const [wide, high] = [Math.max(...xs) - left, Math.max(...ys) - top];
  const scale = Math.min(480 / wide, 260 / high);
  const at = (lat, lon) => project(lat, lon).map((value, axis) => (axis ? 20 + (value - top) * scale : 260 + (value - left - wide / 2) * scale));
  $("regions").setAttribute("viewBox", `0 0 520 ${40 + high * scale}`);
  outlines.forEach((boxes, region) => {
    const d = boxes.map(([south, west, north, east]) => `M${at(south, west)}L${at(north, west)} ${at(north, east)} ${at(south, east)}Z`);
    const coarse = regions[region].cell_size_m > regions[0].cell_size_m;
    add($("regions"), "path", { d: d.join(""), fill: hue(region), stroke: hue(region), opacity: coarse ? 0.45 : 1 });
  });
  addRow($("region-figures"), "th", ["region", "latitude, longitude", "cell", "time zone", "fixes", "hit rate", "interval"]);
  regions.forEach(({ middle, cell_size_m: size, timezone, share, hit_rate: rate }, region) => {
    const [x, y] = at(...middle);
    add($("regions"), "text", { x: x + 4, y: y - 4, stroke: "white", "stroke-width": 3, "paint-order": "stroke" }, region + 1);
    const scored = rate ? [percent(rate.value), interval(rate)] : ["not scored", ""];
    addRow($("region-figures"), "td", [region + 1, middle.map((deg) => deg.toFixed(2)).join(", "), `${size} m`, timezone, percent(share), ...scored]);
  });
  $("regions-note").textContent =
    `Pale regions have coarse cells. ${percent(Math.max(0, regions.reduce((rest, { share }) => rest - share, 1)))} of the fixes are in no region. ` +
    `The LBS can tell a vehicle's region. The rest of this page is of region ${regions.findIndex((region) => region.hit_rate) + 1}.`;
}

function drawFigures() {
  const line = (tag, cells) => addRow($("figures"), tag, cells);
  line("th", ["method", "horizon", "best attacker", "hit rate", "interval", "least error", "error by lot", "query efficacy", "trace efficacy"]);
  for (const method of methods) {
    for (const [horizon, score] of Object.entries(method.horizons)) {
      line("td", [
        method.name, titles[horizon], score.best, percent(best(score).value), interval(best(score)),
        km(score.least_error_km), km(method.blind_error_km),
        percent(score.query_efficacy), percent(score.trace_efficacy),
      ]);
    }
  }
  const { homes, own_past: past } = first;
  $("apart").textContent = [
    homes && `Home, the most recurrent cell, is found for ${percent(homes.found.value)} of the vehicles (${interval(homes.found)}); a stranger's batches give it for ${percent(homes.found_from_a_stranger)}.`,
    past && `Outside the threat model: holding the victim's own earlier trace, the Bayesian attacker is right ${percent(past.hit_rate.value)} of the time (${interval(past.hit_rate)}).`,
  ].filter(Boolean).join(" ");
}

drawHeadline();
if (summary.regions.length) drawRegions();
else $("regions-section").remove();
drawDay();
drawRates(
  $("attackers"),
  Object.keys(first.horizons[widest].attackers).map((name) => [name, (at) => first.horizons[at].attackers[name]?.hit_rate]),
);
drawClasses();
drawFeatures();
if (methods.length > 1) drawRates($("methods"), methods.map((each) => [each.name, (at) => best(each.horizons[at])]));
else $("methods-section").remove();
if (summary.laplace.length) drawNoise();
else $("noise-section").remove();
drawFigures();
