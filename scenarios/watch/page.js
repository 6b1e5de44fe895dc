// Requests a frame, draws it, pauses, and repeats. So a slow browser gets fewer frames, and a hidden tab gets none.
// Text from the fleet goes only into `textContent` and onto the canvas, never into HTML.
const MIN_PAUSE_MS = 150, RETRY_MS = 2000, TIMEOUT_MS = 5000, CLICK_PIXELS = 24;
const request = {since: "inf", chosen: "", search: ""};
const byId = (id) => document.getElementById(id);
const model = (name) => Bokeh.documents[0].get_model_by_name(name);
const nextPaint = () => new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve)));
let wake = () => {}, hasNewRequest = false, socket = null, lastFrame = null;
const sleep = (ms) => new Promise((resolve) => setTimeout((wake = resolve), ms));

// A click or a search ends the pause, so that the page responds at once.
function updateRequest(changes) {
  Object.assign(request, changes);
  hasNewRequest = true;
  wake();
}

// Elements stay and only their text changes, so that a new frame does not disturb the focus or a selection.
function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function setRows(parent, rows, markup, cells) {
  while (parent.children.length > rows.length) parent.lastChild.remove();
  while (parent.children.length < rows.length) parent.insertAdjacentHTML("beforeend", markup);
  rows.forEach((row, i) => parent.children[i].querySelectorAll(cells).forEach((cell, j) => setText(cell, row[j])));
}

function showProblem(text) {
  setText(byId("trouble"), text);
  byId("trouble").hidden = !text;
}

function drawText(frame) {
  const pair = "<div><dt></dt><dd></dd></div>";
  const row = '<tr><td class="text"><button></button></td><td></td><td></td><td></td></tr>';
  showProblem(frame.trouble);
  for (const id of ["answer", "source", "unlisted"]) setText(byId(id), frame[id]);
  setRows(byId("highlights"), Object.entries(frame.highlights), pair, "dt, dd");
  setRows(byId("facts"), Object.entries(frame.detail), pair, "dt, dd");
  setRows(byId("listed"), frame.listed, row, "button, td:not(.text)");
  setRows(byId("notes"), frame.notes.map((note) => [note]), '<div><p class="caution"></p></div>', "p");
  byId("detail").hidden = !byId("facts").children.length;
  if (byId("chosen").textContent !== frame.chosen) byId("detail").scrollIntoView({block: "nearest"});
  setText(byId("chosen"), frame.chosen);
}

function drawPlant({caption, charts}) {
  byId("plant").hidden = !charts.length;
  setText(byId("caption"), caption);
  [...byId("states").children].forEach((slot, i) => {
    slot.hidden = i >= charts.length;
    if (slot.hidden) return;
    setText(slot.querySelector("h3"), charts[i].title);
    for (const part of ["curve", "sends"]) model(`${slot.id} ${part}`).data = charts[i][part];
  });
}

function drawPlots(frame) {
  for (const [map, layers] of Object.entries(frame.maps)) {
    for (const [layer, columns] of Object.entries(layers)) {
      const source = model(`${map} ${layer}`);
      if (columns.x.length || source.data.x.length) source.data = columns;
    }
  }
  byId("earth").hidden = !frame.maps.earth.vehicles.x.length;
  byId("plane").hidden = !frame.maps.plane.vehicles.x.length;
  byId("map-help").hidden = byId("earth").hidden && byId("plane").hidden;
  byId("table").classList.toggle("no-accuracy", byId("map-help").hidden);
  drawPlant(frame.plant);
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
  updateRequest({chosen});
}

// Returns nothing, and says why, if no frame comes. The server sends its last frame through a socket as it ends.
async function nextFrame() {
  try {
    const reply = await fetch(`frame?${new URLSearchParams(request)}`, {signal: AbortSignal.timeout(TIMEOUT_MS)});
    const frame = await reply.json();
    if (!socket) {
      [socket, lastFrame] = [new WebSocket(new URL("last", location.href.replace(/^http/, "ws"))), null];
      socket.onmessage = (message) => ([socket, lastFrame] = [null, JSON.parse(message.data)]);
    }
    return frame;
  } catch (error) {
    if (error.name === "TimeoutError") return showProblem("etvbf watch does not answer, so this page is out of date.");
    socket = null;
    if (lastFrame && lastFrame.time !== request.since) return lastFrame;
    if (!lastFrame?.is_over) showProblem("This is the last frame: etvbf watch has ended. The page resumes if it starts again at this address.");
  }
}

async function showFrames() {
  while (!Bokeh.documents[0]?.is_idle) await sleep(20);
  for (const map of ["plane", "earth"]) model(map).on_event("tap", (click) => chooseNearest(map, click));
  byId("listed").onclick = (click) => updateRequest({chosen: click.target.closest("tr").firstChild.textContent});
  byId("close").onclick = () => updateRequest({chosen: ""});
  byId("search").oninput = (typing) => updateRequest({search: typing.target.value});
  for (;;) {
    hasNewRequest = false;
    const frame = await nextFrame();
    if (!frame) {
      await sleep(RETRY_MS);
      continue;
    }
    const start = performance.now();
    request.since = frame.time;
    drawText(frame);
    drawPlots(frame);
    await nextPaint();
    // At least half of the time is left for panning and zooming.
    if (!hasNewRequest) await sleep(Math.max(MIN_PAUSE_MS, performance.now() - start));
  }
}

showFrames();
