// The map and the tree of topics. explorer.py writes the data, and a user's text is only ever set as textContent.
"use strict";
(async () => {
  const AREA_FOR_A_NAME = 9000; // square pixels
  const HOVER_RADIUS = 12; // pixels
  const MOST_LISTED = 30; // of the topics and of the rows that a search finds
  const MOST_CATEGORIES = 16;
  const DIMMED = "#e3e7eb";

  const byId = (id) => document.getElementById(id);
  const data = JSON.parse(byId("data").textContent);
  const dots = data.dots;
  const allDots = dots.row.map((_, dot) => dot);
  const dotOfRow = new Map(dots.row.map((row, dot) => [row, dot]));
  const excerptsOf = (dot) => data.excerpts[dot] ?? [];

  function element(tag, className, ...children) {
    const made = document.createElement(tag);
    made.className = className;
    made.append(...children); // a string becomes a text node
    return made;
  }

  // The topics, as layers[layer][label], finest first.

  const layers = [];
  data.topics.layer.forEach((layer, index) => {
    layers[layer] ??= [];
    const { size, words, central, parent } = data.topics;
    const label = layers[layer].length;
    const topic = { layer, label, size: size[index], words: words[index], central: central[index] };
    layers[layer].push({ ...topic, parentLabel: parent[index], children: [], dots: [] });
  });
  const broadest = layers.length - 1;
  for (const topic of layers.slice(0, -1).flat()) {
    topic.parent = layers[topic.layer + 1][topic.parentLabel];
    topic.parent.children.push(topic);
  }
  for (const dot of allDots) {
    for (let topic = layers[0][dots.topic[dot]]; topic; topic = topic.parent) topic.dots.push(dot);
  }

  const bySize = (topics) => [...topics].sort((a, b) => b.size - a.size);
  const nameOf = (topic, count) => topic.words.slice(0, count).join(", ") || `topic ${topic.layer}.${topic.label}`;
  const median = (values) => values.sort((a, b) => a - b)[values.length >> 1];

  function topicOf(dot, layer) {
    let topic = layers[0][dots.topic[dot]];
    while (topic.layer < layer) topic = topic.parent;
    return topic;
  }

  function nearestDot(candidates, x, y) {
    const square = (dot) => (dots.x[dot] - x) ** 2 + (dots.y[dot] - y) ** 2;
    return candidates.reduce((best, dot) => (square(dot) < square(best) ? dot : best));
  }

  // A name stands on one of its topic's dots, even if the topic is a ring or in two places.
  function anchorOf(topic) {
    const middle = (axis) => median(topic.dots.map((dot) => axis[dot]));
    return (topic.anchor ??= nearestDot(topic.dots, middle(dots.x), middle(dots.y)));
  }

  // Hues a golden angle apart, in three shades.
  const categorical = (number) => `hsl(${Math.round(number * 137.508) % 360}, 62%, ${[46, 60, 36][number % 3]}%)`;
  const sequential = (share) => `hsl(${Math.round(270 - 225 * share)}, 70%, ${Math.round(32 + 22 * share)}%)`;

  // A topic's parts have shades of its own hue, and its largest part has the very same colour.
  function paint(topic, hue, shade) {
    topic.colour = `hsl(${Math.round(hue) % 360}, 62%, ${[46, 64, 33, 56, 40][shade % 5]}%)`;
    bySize(topic.children).forEach((part, rank) => paint(part, hue + 360 + [0, 16, -16][rank % 3], shade + rank));
  }
  bySize(layers[broadest]).forEach((topic, rank) => paint(topic, 210 + rank * 137.508, rank % 3));

  // The map.

  await Bokeh.embed.embed_item(data.plot, "map");
  const plot = Bokeh.documents[0].get_model_by_name("plot");
  const renderer = Bokeh.documents[0].get_model_by_name("dots");
  const stage = byId("stage");
  const state = { layer: broadest, chosen: null, lit: null, colourOfDot: null };

  const width = () => stage.clientWidth;
  const height = () => stage.clientHeight;
  const unitsInAPixel = () => (plot.x_range.end - plot.x_range.start) / width();
  const centre = (range) => (range.start + range.end) / 2;
  const pixelOf = (dot) => [
    (dots.x[dot] - plot.x_range.start) / unitsInAPixel(),
    (plot.y_range.end - dots.y[dot]) / unitsInAPixel(),
  ];

  function isInView(dot) {
    const [x, y] = pixelOf(dot);
    return x >= 0 && x <= width() && y >= 0 && y <= height();
  }

  function look(x, y, units) {
    plot.x_range.setv({ start: x - (units * width()) / 2, end: x + (units * width()) / 2 });
    plot.y_range.setv({ start: y - (units * height()) / 2, end: y + (units * height()) / 2 });
  }

  // `strays` is the share of the dots that may fall outside at each edge.
  function lookAt(some, strays, margin) {
    const [[left, right], [bottom, top]] = [dots.x, dots.y].map((axis) => {
      const values = Float64Array.from(some, (dot) => axis[dot]).sort();
      const skipped = Math.floor(strays * values.length);
      return [values[skipped], values[values.length - 1 - skipped]];
    });
    const units = Math.max((right - left) / width(), (top - bottom) / height(), 0.5);
    look((left + right) / 2, (bottom + top) / 2, margin * units);
  }

  const lookAtAll = () => lookAt(allDots, 0, 1.05);
  const zoom = (factor) => look(centre(plot.x_range), centre(plot.y_range), unitsInAPixel() / factor);

  function drawDots() {
    const isLit = (dot) => !state.lit || state.lit.has(dot);
    const order = [...allDots.filter((dot) => !isLit(dot)), ...allDots.filter(isLit)]; // the lit ones lie on top
    const colourOf = state.colourOfDot ?? ((dot) => topicOf(dot, state.layer).colour);
    renderer.data_source.data = {
      x: Float64Array.from(order, (dot) => dots.x[dot]),
      y: Float64Array.from(order, (dot) => dots.y[dot]),
      colour: order.map((dot) => (isLit(dot) ? colourOf(dot) : DIMMED)),
    };
  }

  // The finest layer whose names have room in the view.
  function suitableLayer() {
    const room = (width() * height()) / AREA_FOR_A_NAME;
    const fits = (topics) => topics.filter((topic) => isInView(anchorOf(topic))).length <= room / 2;
    const finest = layers.findIndex(fits);
    return finest < 0 ? broadest : finest;
  }

  function drawNames() {
    const names = byId("names");
    names.replaceChildren();
    const taken = [];
    const overlap = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
    const isShown = (topic) => isInView(anchorOf(topic)) && (!state.lit || topic.dots.some((dot) => state.lit.has(dot)));
    for (const topic of bySize(layers[state.layer].filter(isShown))) {
      const name = names.appendChild(element("span", "name", nameOf(topic, width() < 500 ? 2 : 3)));
      const [x, y] = pixelOf(anchorOf(topic));
      const within = (middle, size, room) => Math.max(Math.min(middle - size / 2, room - size), 0);
      name.style.left = `${within(x, name.offsetWidth, width())}px`;
      name.style.top = `${within(y, name.offsetHeight, height())}px`;
      const box = name.getBoundingClientRect();
      if (taken.some((other) => overlap(box, other))) name.remove();
      else taken.push(box);
    }
  }

  let isPending = false;
  function viewChanged() {
    if (isPending) return;
    isPending = true;
    requestAnimationFrame(() => {
      isPending = false;
      const layer = suitableLayer();
      if (layer !== state.layer) {
        state.layer = layer;
        drawDots();
      }
      const spacing = Math.sqrt((width() * height()) / (allDots.filter(isInView).length + 1));
      renderer.glyph.size = Math.round(Math.min(Math.max(0.7 * spacing, 2), 9));
      stage.dataset.layer = layer;
      byId("tip").hidden = true;
      drawNames();
    });
  }

  function light(some) {
    state.lit = some && new Set(some);
    drawDots();
    viewChanged();
  }

  function dotAt(event) {
    const box = stage.getBoundingClientRect();
    const x = plot.x_range.start + (event.clientX - box.left) * unitsInAPixel();
    const y = plot.y_range.end - (event.clientY - box.top) * unitsInAPixel();
    const isNear = (dot) => Math.hypot(dots.x[dot] - x, dots.y[dot] - y) <= HOVER_RADIUS * unitsInAPixel();
    const nearest = (some) => (some.length ? [nearestDot(some, x, y)] : []);
    return [...nearest([...(state.lit ?? [])]), ...nearest(allDots)].find(isNear); // a lit one, if there is a choice
  }

  function showTip(dot) {
    const tip = byId("tip");
    tip.hidden = dot === undefined;
    if (tip.hidden) return;
    const lines = [
      ["row", `${dots.row[dot]}`],
      ...excerptsOf(dot).map((value, column) => [data.columns[column], value]),
      ["topic", nameOf(topicOf(dot, state.layer), 4)],
    ];
    tip.replaceChildren(...lines.flatMap(([name, value]) => [element("b", "", name), element("span", "", value)]));
    const [x, y] = pixelOf(dot);
    tip.style.left = `${Math.max(Math.min(x + 12, width() - tip.offsetWidth), 0)}px`;
    tip.style.top = `${y + 14 + tip.offsetHeight < height() ? y + 14 : Math.max(y - 14 - tip.offsetHeight, 0)}px`;
  }

  // Colours by a kept column: a scale for many numbers, and else one for each of the most frequent values.

  function colourBy(column) {
    const valueOf = (dot) => excerptsOf(dot)[column];
    const counts = new Map();
    if (column >= 0) for (const dot of allDots) counts.set(valueOf(dot), (counts.get(valueOf(dot)) ?? 0) + 1);
    const values = [...counts.keys()].sort((a, b) => counts.get(b) - counts.get(a));
    const filled = values.filter((value) => value !== "");
    let colours;
    let legend;
    if (values.length > MOST_CATEGORIES && filled.every((value) => Number.isFinite(Number(value)))) {
      filled.sort((a, b) => a - b);
      colours = new Map(filled.map((value, rank) => [value, sequential(rank / (filled.length - 1))]));
      legend = [0, 0.25, 0.5, 0.75, 1].map((share) => filled[Math.round(share * (filled.length - 1))]);
    } else {
      legend = values.slice(0, MOST_CATEGORIES);
      colours = new Map(legend.map((value, rank) => [value, categorical(rank)]));
    }
    const other = "#aab2ba";
    const entries = legend.map((value) => element("span", "", swatch(colours.get(value)), value || "(empty)"));
    if (colours.size < values.length) entries.push(element("span", "", swatch(other), "others"));
    byId("legend").replaceChildren(...entries);
    state.colourOfDot = column < 0 ? null : (dot) => colours.get(valueOf(dot)) ?? other;
    drawDots();
  }

  function swatch(colour) {
    const made = element("span", "swatch");
    made.style.background = colour;
    return made;
  }

  // The tree of topics, and the search.

  function rowItem(dot) {
    const text = excerptsOf(dot).filter(Boolean).join(" · ");
    const button = element("button", "row", element("span", "count", `row ${dots.row[dot]}`), " ", text);
    button.onclick = () => {
      lookAt([dot], 0, 1);
      requestAnimationFrame(() => showTip(dot)); // after the view has changed, which hides it
    };
    return element("li", "", button);
  }

  // A topic that its layer does not divide is skipped on the way down.
  function partsOf(topic) {
    return topic.children.length === 1 ? partsOf(topic.children[0]) : topic.children;
  }

  function topicItem(topic) {
    const name = element("span", "words", nameOf(topic, 6));
    const size = element("span", "count", topic.size.toLocaleString("en"));
    const button = element("button", "topic", swatch(topic.colour), name, size);
    const inside = element("ul", "");
    button.title = `layer ${topic.layer}, label ${topic.label}`;
    button.ariaExpanded = "false";
    button.onclick = () => {
      const closes = state.chosen === button;
      state.chosen?.classList.remove("chosen");
      state.chosen = closes ? null : button;
      state.chosen?.classList.add("chosen");
      button.ariaExpanded = `${!closes}`;
      const central = topic.central.map((row) => rowItem(dotOfRow.get(row)));
      inside.replaceChildren(...(closes ? [] : [...central, ...bySize(partsOf(topic)).map(topicItem)]));
      light(closes ? null : topic.dots);
      if (closes) lookAtAll();
      else lookAt(topic.dots, 0.05, 2);
    };
    return element("li", "", button, inside);
  }

  function search(query) {
    const terms = query.toLowerCase().split(/[\s,]+/).filter(Boolean);
    const matches = (texts) => terms.every((term) => texts.some((text) => text.toLowerCase().includes(term)));
    state.chosen = null;
    if (!terms.length) {
      const counts = layers.map((topics) => topics.length.toLocaleString("en")).reverse();
      byId("status").textContent = `${counts.join(", ")} topics, from broad to fine. Choose one to open it.`;
      byId("tree").replaceChildren(...bySize(layers[broadest]).map(topicItem));
      return light(null);
    }
    const topics = bySize(layers.flat().filter((topic) => matches(topic.words)));
    const rows = allDots.filter((dot) => `${dots.row[dot]}` === terms[0] || matches(excerptsOf(dot)));
    byId("status").textContent = `${topics.length} topics and ${rows.length} of the map's rows match.`;
    const items = [topics.slice(0, MOST_LISTED).map(topicItem), rows.slice(0, MOST_LISTED).map(rowItem)];
    byId("tree").replaceChildren(...items.flat());
    light(rows.length ? rows : topics.flatMap((topic) => topic.dots));
  }

  data.columns.forEach((name, column) => byId("colour").append(new Option(name, column)));
  byId("colour").parentElement.hidden = !data.columns.length;
  byId("colour").onchange = (event) => colourBy(Number(event.target.value));
  byId("search").oninput = (event) => search(event.target.value);
  byId("zoom-in").onclick = () => zoom(2);
  byId("zoom-out").onclick = () => zoom(1 / 2);
  byId("reset").onclick = lookAtAll;
  stage.addEventListener("pointermove", (event) => showTip(event.buttons ? undefined : dotAt(event)), true);
  stage.addEventListener("pointerdown", (event) => showTip(dotAt(event)), true); // a finger does not hover
  stage.addEventListener("pointerleave", (event) => event.pointerType === "mouse" && showTip(undefined));
  plot.x_range.change.connect(viewChanged);
  plot.y_range.change.connect(viewChanged);
  new ResizeObserver(lookAtAll).observe(stage);
  search("");
})();
