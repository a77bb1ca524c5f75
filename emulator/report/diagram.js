// Draws the space-time diagram from the content that diagram.py puts in the page, and filters the journal.
// Whatever an application wrote goes into the page through textContent alone, so it is never taken for markup.
(() => {
  const content = JSON.parse(document.getElementById("diagram-content").textContent);
  const svg = document.getElementById("diagram");
  const detail = document.getElementById("diagram-detail");
  const byId = id => document.getElementById(id);

  // In the picture's own pixels.
  const WIDTH = 1000;
  const TOP = 30;
  const LETTER = 6.6;
  const LANE = content.lanes.length > 12 ? 34 : 66;
  const LEFT = 20 + 8 * Math.min(16, Math.max(...content.lanes.map(lane => lane.name.length)));
  const RIGHT = WIDTH - 12;
  const HEIGHT = TOP + LANE * content.lanes.length;
  const MOST_ARROWS = 1500;
  const MOST_LABELLED_ARROWS = 40;
  const LEAST_TICKS = 8;
  const GOLDEN_RATIO = (1 + Math.sqrt(5)) / 2;

  const lanes = new Map(content.lanes.map((lane, row) => [lane.name, { ...lane, y: TOP + LANE * (row + 0.5) }]));
  const rows = [...document.querySelectorAll("#journal tbody tr")];
  const entries = content.entries.map(([node, ticks, kind, text], at) => ({ node, ticks, kind, text, row: rows[at] }));
  const arrows = content.arrows.map(
    ([source, sent, target, arrival, text, hasArrived]) => ({ source, sent, target, arrival, text, hasArrived }));
  const moments = [...entries, ...content.faults, ...content.endings].map(each => each.ticks)
    .concat(arrows.map(arrow => (arrow.hasArrived ? arrow.arrival : Math.min(arrow.arrival, content.ticks))));
  const lastMoment = moments.reduce((a, b) => Math.max(a, b), 0);
  const lastTick = Math.max(content.ticks, lastMoment);

  const view = { from: 0, to: 1 };
  let chosen; // the entry that was clicked in the journal
  let labelled; // the boxes that labels have taken

  const x = ticks => LEFT + (RIGHT - LEFT) * (ticks - view.from) / (view.to - view.from);
  const clipped = ticks => Math.max(LEFT, Math.min(RIGHT, x(ticks)));
  const inView = (from, to = from) => Math.max(from, to) >= view.from && Math.min(from, to) <= view.to;
  const tickOf = (node, ticks) => `${node} @ ${BigInt(lanes.get(node).start) + BigInt(ticks)}`;
  const inWords = entry => (entry.kind === "print" ? entry.text : `${entry.kind} ${entry.text}`.trim());
  const brief = (text, letters) => (text.length > letters ? text.slice(0, letters - 1) + "…" : text);

  function add(parent, tag, attributes, text) {
    const element = parent.appendChild(document.createElementNS(svg.namespaceURI, tag));
    for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
    if (text !== undefined) element.textContent = text;
    return element;
  }

  function addExplained(parent, tag, attributes, explanation) {
    const element = add(parent, tag, attributes);
    add(element, "title", {}, explanation);
    return element;
  }

  // Writes the first of these texts that overlaps no earlier label.
  function label(parent, centre, y, texts, style) {
    for (const text of texts) {
      const width = LETTER * text.length;
      const left = Math.max(LEFT, Math.min(centre - width / 2, RIGHT - width));
      if (labelled.some(box => Math.abs(box.y - y) < 13 && left < box.right + 6 && box.left < left + width + 6)) continue;
      labelled.push({ left, right: left + width, y });
      add(parent, "text", { x: left, y, class: `halo label ${style}` }, text);
      return;
    }
  }

  function drawAxes() {
    const rough = Math.max(1, (view.to - view.from) / (view.to > 1e9 ? 4 : 9));
    const power = 10 ** Math.floor(Math.log10(rough));
    const step = power * [1, 2, 5, 10].find(factor => factor * power >= rough);
    for (let ticks = Math.max(0, Math.ceil(view.from / step)) * step; ticks <= view.to; ticks += step) {
      add(svg, "path", { class: "grid", d: `M${x(ticks)} ${TOP - 6}V${HEIGHT}` });
      const anchor = x(ticks) > RIGHT - 30 ? "end" : "middle";
      add(svg, "text", { class: "axis", x: x(ticks), y: TOP - 12, "text-anchor": anchor }, ticks.toLocaleString("en"));
    }
    for (const lane of lanes.values()) {
      add(svg, "path", { class: "lane", stroke: lane.colour, d: `M${clipped(0)} ${lane.y}H${clipped(lastTick)}` });
      add(svg, "text", { class: "name", x: LEFT - 10, y: lane.y + 4, "text-anchor": "end" }, brief(lane.name, 16));
    }
  }

  function drawFaults(shapes, labels) {
    for (const fault of content.faults) {
      const { y } = lanes.get(fault.node);
      const until = fault.shape === "mark" ? fault.ticks : fault.until ?? lastTick;
      if (!inView(fault.ticks, until)) continue;
      const left = clipped(fault.ticks);
      const width = Math.max(5, clipped(until) - left);
      const end = fault.until === undefined ? "" : `, until ${tickOf(fault.node, until)}`;
      const explanation = `${tickOf(fault.node, fault.ticks)}: ${fault.text}${end}`;
      if (fault.shape === "node") {
        addExplained(shapes, "rect", { class: "down", x: left, y: y - 7, width, height: 14, rx: 3 }, explanation);
        if (width > 40) add(labels, "text", { class: "label inside", x: left + 5, y: y + 4 }, "down");
        else label(labels, left + width / 2, y + 21, ["crash"], "fault");
      } else if (fault.shape === "link") {
        addExplained(shapes, "rect", { class: "cut", x: left, y: y + 7, width, height: 4 }, explanation);
        label(labels, left + width / 2, y + 23, [fault.text], "fault");
      } else {
        addExplained(shapes, "path", { class: "cut", d: `M${left} ${y + 3}l5 10h-10z` }, explanation);
        label(labels, left, y + 25, [fault.text], "fault");
      }
    }
  }

  function drawArrow(arrow, shapes, labels) {
    const source = lanes.get(arrow.source);
    const target = lanes.get(arrow.target);
    const isLost = !arrow.hasArrived;
    const [x1, y1] = [x(arrow.sent), source.y];
    const [x2, y2] = [x(arrow.arrival), target.y];
    const angle = source === target ? 0.6 : Math.atan2(y2 - y1, x2 - x1);
    const barb = turn => `M${x2} ${y2}l${-8 * Math.cos(angle + turn)} ${-8 * Math.sin(angle + turn)}`;
    const shaft = y1 === y2 ? `M${x1} ${y1}Q${(x1 + x2) / 2} ${y1 - 24} ${x2} ${y2}` : `M${x1} ${y1}L${x2} ${y2}`;
    const head = isLost ? "" : barb(0.35) + barb(-0.35);
    const end = isLost ? `${arrow.target}, no arrival` : tickOf(arrow.target, arrow.arrival);
    const attributes = { class: isLost ? "arrow lost" : "arrow", stroke: source.colour, d: shaft + head };
    const explanation = `${tickOf(arrow.source, arrow.sent)} → ${end}: ${arrow.text}`;
    addExplained(shapes, "path", attributes, explanation);
    if (isLost && arrow.arrival < content.ticks) { // any other was still on its way when the run ended
      addExplained(shapes, "path", { class: "missed", d: `M${x2 - 5} ${y2 - 5}l10 10m0 -10l-10 10` }, explanation);
    }
    const share = Math.min(0.5, 0.45 * LANE / Math.abs(y2 - y1)); // short of the next line
    const centre = x1 + share * (x2 - x1);
    if (labels && centre > LEFT && centre < RIGHT) {
      label(labels, centre, y1 + share * (y2 - y1) + 4, [brief(arrow.text, 44), brief(arrow.text, 18)], "message");
    }
  }

  function drawEntries(shapes, labels) {
    const groups = new Map([...lanes.keys()].map(name => [name, []])); // of marks that touch, on each line
    for (const entry of entries.filter(each => each.matches && lanes.has(each.node) && inView(each.ticks))) {
      const { y, colour } = lanes.get(entry.node);
      const left = x(entry.ticks);
      const dot = `M${left - 3} ${y}a3 3 0 1 0 6 0a3 3 0 1 0 -6 0`;
      const shape = entry.kind === "print" ? dot : `M${left} ${y - 6}l6 6l-6 6l-6 -6z`;
      const attributes = { class: entry === chosen ? "entry chosen" : "entry", fill: colour, d: shape };
      addExplained(shapes, "path", attributes, `${tickOf(entry.node, entry.ticks)}: ${inWords(entry)}`);
      const last = groups.get(entry.node).at(-1);
      if (last && left - last.left < 14) last.entries.push(entry);
      else groups.get(entry.node).push({ left, entries: [entry] });
    }
    for (const [name, line] of groups) {
      line.forEach((group, at) => {
        // A label that reached over the next mark would seem to be that one's.
        const gaps = [group.left - (line[at - 1]?.left ?? -Infinity), (line[at + 1]?.left ?? Infinity) - group.left];
        const letters = Math.min(44, 1.7 * Math.min(...gaps) / LETTER);
        const kinds = [...new Set(group.entries.map(entry => entry.kind))].join(", ");
        const whole = group.entries.map(inWords).join("; ");
        const texts = [whole, letters > 24 && group.entries.length === 1 ? brief(whole, Math.floor(letters)) : kinds, kinds];
        label(labels, group.left, lanes.get(name).y - 11, texts.filter(text => text.length <= letters), "");
      });
    }
  }

  function draw() {
    svg.replaceChildren();
    labelled = [];
    drawAxes();
    add(add(svg, "clipPath", { id: "plot" }), "rect", { x: LEFT - 7, y: 0, width: RIGHT - LEFT + 14, height: HEIGHT });
    const [faults, messages, marks, labels] = [0, 1, 2, 3].map(() => add(svg, "g", { "clip-path": "url(#plot)" }));
    for (const ending of content.endings.filter(each => lanes.has(each.node) && inView(each.ticks))) {
      const { y } = lanes.get(ending.node);
      const style = ending.failed ? "failed" : "ended";
      const attributes = { class: style, d: `M${x(ending.ticks)} ${y - 9}v18` };
      addExplained(labels, "path", attributes, `${tickOf(ending.node, ending.ticks)}: ${ending.text}`);
      label(labels, x(ending.ticks), y + 22, [ending.text], style);
    }
    drawFaults(faults, labels);
    drawEntries(marks, labels);

    const visible = arrows.filter(arrow => inView(arrow.sent, arrow.arrival));
    const every = Math.ceil(visible.length / MOST_ARROWS);
    messages.classList.toggle("crowded", visible.length > 150);
    visible.forEach((arrow, at) => {
      // A fixed stride would fall in step with regular traffic, and leave some links out altogether.
      if ((at * GOLDEN_RATIO) % 1 < 1 / every) drawArrow(arrow, messages, visible.length <= MOST_LABELLED_ARROWS && labels);
    });
    detail.textContent = every > 1 ? `One arrow in ${every} is drawn. Zoom in to see all.` : "Point at anything for its details.";
  }

  function filter() {
    const [node, kind, text] = ["node", "kind", "text"].map(name => byId(`filter-${name}`)?.value ?? "");
    let listed = 0;
    for (const entry of entries) {
      entry.matches = (!node || entry.node === node) && (!kind || entry.kind === kind)
        && `${entry.kind} ${entry.text}`.toLowerCase().includes(text.toLowerCase());
      entry.row.hidden = !entry.matches || (byId("filter-view").checked && !inView(entry.ticks));
      listed += !entry.row.hidden;
    }
    if (entries.length) byId("filter-count").textContent = `${listed} of ${entries.length}`;
    draw();
  }

  // Shows this many ticks, with the tick `fixed` that share of the way across.
  function show(ticks, fixed, share) {
    const margin = 0.015 * Math.max(LEAST_TICKS, Math.min(ticks, lastTick));
    const span = Math.max(LEAST_TICKS, Math.min(ticks, lastTick + 2 * margin));
    view.from = Math.max(-margin, Math.min(fixed - share * span, lastTick + margin - span));
    view.to = view.from + span;
    svg.dataset.from = view.from;
    svg.dataset.to = view.to;
    filter();
  }

  const span = () => view.to - view.from;
  const zoom = (factor, share = 0.5) => show(span() * factor, view.from + share * span(), share);
  const move = share => show(span(), view.from + share * span(), 0);
  function shareAt(event) {
    const box = svg.getBoundingClientRect();
    return ((event.clientX - box.left) * WIDTH / box.width - LEFT) / (RIGHT - LEFT);
  }

  const buttons = {
    in: () => zoom(0.5),
    out: () => zoom(2),
    earlier: () => move(-0.5),
    later: () => move(0.5),
    whole: () => show(Infinity, 0, 0.5),
  };
  for (const button of document.querySelectorAll("[data-zoom]")) button.onclick = buttons[button.dataset.zoom];
  for (const control of document.querySelectorAll("[id^=filter-]")) control.oninput = filter;
  for (const entry of entries) {
    entry.row.onclick = () => {
      chosen?.row.classList.remove("chosen");
      chosen = entry;
      entry.row.classList.add("chosen");
      show(Math.min(span(), Math.max(lastMoment / 8, 200)), entry.ticks, 0.6);
      svg.scrollIntoView({ block: "nearest" });
    };
  }

  let dragged; // the share of the way across at which the pointer last was
  svg.onpointerdown = event => { dragged = shareAt(event); };
  addEventListener("pointerup", () => { dragged = undefined; });
  svg.onpointermove = event => {
    if (dragged === undefined || dragged === shareAt(event)) return;
    move(dragged - shareAt(event));
    dragged = shareAt(event);
  };
  svg.onpointerover = event => {
    const title = event.target.querySelector(":scope > title");
    if (title) detail.textContent = title.textContent;
  };
  svg.ondblclick = event => zoom(event.shiftKey ? 3 : 1 / 3, shareAt(event));
  svg.addEventListener("wheel", event => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoom(event.deltaY > 0 ? 1.3 : 1 / 1.3, shareAt(event));
  }, { passive: false });

  svg.setAttribute("viewBox", `0 0 ${WIDTH} ${HEIGHT}`);
  show(Math.max(lastMoment * 1.08, Math.min(lastTick, 100)), 0, 0.015);
})();
