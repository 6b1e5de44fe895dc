// Asks for a frame, draws it, rests, and asks again. So a slow browser gets fewer frames, and a hidden one gets none.
// Text from the fleet goes only into `textContent` and onto the canvas, never into HTML.
const SHORTEST_REST_MS = 150, RETRY_MS = 2000, CLICK_PIXELS = 24;
const wish = {since: "inf", chosen: "", search: ""};
const byId = (id) => document.getElementById(id);
const model = (name) => Bokeh.documents[0].get_model_by_name(name);
const painted = () => new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
let wake = () => {}, isWished = false;
const rest = (ms) => new Promise((resolve) => setTimeout((wake = resolve), ms));

// What the user asks for does not wait for the rest to end.
function ask(changes) {
  Object.assign(wish, changes);
  isWished = true;
  wake();
}

// Elements stay and only their text changes, so that a click, the focus or a selection outlives a frame.
function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function fill(parent, rows, markup, cells) {
  while (parent.children.length > rows.length) parent.lastChild.remove();
  while (parent.children.length < rows.length) parent.insertAdjacentHTML("beforeend", markup);
  rows.forEach((row, i) => parent.children[i].querySelectorAll(cells).forEach((cell, j) => write(cell, row[j])));
}

function alarm(text) {
  write(byId("trouble"), text);
  byId("trouble").hidden = !text;
}

function drawWords(frame) {
  const pair = "<div><dt></dt><dd></dd></div>";
  const row = '<tr><td class="text"><button></button></td><td></td><td></td><td></td></tr>';
  alarm(frame.trouble);
  for (const id of ["answer", "unlisted"]) write(byId(id), frame[id]);
  fill(byId("highlights"), Object.entries(frame.highlights), pair, "dt, dd");
  fill(byId("facts"), Object.entries(frame.detail), pair, "dt, dd");
  fill(byId("listed"), frame.listed, row, "button, td:not(.text)");
  fill(byId("notes"), frame.notes.map((note) => [note]), '<div><p class="caution"></p></div>', "p");
  byId("detail").hidden = !byId("facts").children.length;
  if (byId("chosen").textContent !== frame.chosen) byId("detail").scrollIntoView({block: "nearest"});
  write(byId("chosen"), frame.chosen);
}

function drawPlots(frame) {
  for (const [map, layers] of Object.entries(frame.maps)) {
    for (const [layer, columns] of Object.entries(layers)) {
      const source = model(`${map} ${layer}`);
      if (columns.x.length || source.data.x.length) source.data = columns;
    }
  }
  byId("earth").hidden = !frame.maps.earth.vehicles.x.length;
  byId("plane").hidden = !frame.maps.plane.vehicles.x.length && !byId("earth").hidden;
  model("plane").below[0].axis_label = frame.has_own_model ? "First output, or the step if there is only one" : "East (m)";
  model("plane").left[0].axis_label = frame.has_own_model ? "Next output" : "North (m)";
  byId("traffic").hidden = !frame.bytes.seconds.length;
  model("bytes").data = frame.bytes;
}

function chooseNearest(map, click) {
  const {x, y, name} = model(`${map} vehicles`).data, plot = model(map);
  let nearest = (CLICK_PIXELS * (plot.x_range.end - plot.x_range.start)) / plot.inner_width;
  let chosen = "";
  name.forEach((candidate, i) => {
    const distance = Math.hypot(x[i] - click.x, y[i] - click.y);
    if (distance < nearest) [nearest, chosen] = [distance, candidate];
  });
  ask({chosen});
}

async function follow() {
  while (!Bokeh.documents[0]?.is_idle) await rest(20);
  for (const map of ["plane", "earth"]) model(map).on_event("tap", (click) => chooseNearest(map, click));
  byId("listed").onclick = (click) => ask({chosen: click.target.closest("tr").firstChild.textContent});
  byId("close").onclick = () => ask({chosen: ""});
  byId("search").oninput = (typing) => ask({search: typing.target.value});
  for (;;) {
    isWished = false;
    const frame = await fetch(`frame?${new URLSearchParams(wish)}`).then((reply) => reply.json()).catch(() => null);
    if (!frame) {
      alarm("This is the last picture: etvbf watch has ended. The page goes on if it starts again at this address.");
      await rest(RETRY_MS);
      continue;
    }
    const start = performance.now();
    wish.since = frame.time;
    drawWords(frame);
    drawPlots(frame);
    await painted();
    // At least half of the time is left for panning and zooming.
    if (!isWished) await rest(Math.max(SHORTEST_REST_MS, performance.now() - start));
  }
}

follow();
