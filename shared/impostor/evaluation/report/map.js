// The map of cells and batches, which the report and the live demo both draw.
"use strict";
const $ = (id) => document.getElementById(id);

// Text goes in as text, never as markup.
function add(parent, tag, attributes = {}, text = "") {
  const element = document.createElementNS(parent.namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return parent.appendChild(element);
}

// One unit is one cell. Cells are numbered from the south-west corner, and north is up.
function drawMap(svg, cols, rows, visited, colourOf = () => "#e4e8ed") {
  const corner = (cell) => [cell % cols, rows - 1 - Math.floor(cell / cols)];
  const centre = (cell) => corner(cell).map((at) => at + 0.5);
  const size = Math.max(0.3, Math.max(cols, rows) / 70);
  svg.setAttribute("viewBox", `0 0 ${cols} ${rows}`);
  add(svg, "rect", { width: cols, height: rows, fill: "#f5f6f8" });
  for (const cell of visited) {
    const [x, y] = corner(cell).map((at) => at + 0.03);
    add(svg, "rect", { x, y, width: 0.94, height: 0.94, fill: colourOf(cell) });
  }
  const layer = add(svg, "g");

  function dot(cell, attributes) {
    const [cx, cy] = centre(cell);
    add(layer, "circle", { cx, cy, r: size, ...attributes });
  }

  // Draws the last of `batches`, and the two before it faintly. `real` and `named` are cells.
  function show(batches, { real, track, named }) {
    layer.replaceChildren();
    for (let age = Math.min(2, batches.length - 1); age > 0; age--) {
      for (const cell of batches.at(-1 - age)) dot(cell, { class: "entry past", opacity: 0.25 / age, r: size / 2 });
    }
    if (track) add(layer, "polyline", { class: "track", points: track.join(" "), "stroke-width": size / 3 });
    for (const cell of batches.at(-1)) dot(cell, { class: cell === real ? "real" : "entry" });
    if (named !== undefined) dot(named, { class: "named", r: size * 1.45, "stroke-width": size / 5 });
  }

  return { centre, show };
}
