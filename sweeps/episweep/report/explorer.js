// The report's explorer: menus and sliders choose a slice of the design, and BokehJS draws it.
// Text from the result enters the page only as textContent, or as Bokeh's PlainText.
"use strict";
(async () => {
  const OK = 1, MOST_OTHERS = 5, BLUE = "#0072b2", RED = "#d55e00", GREY = "#d9d9d9";
  const { dims, outputs, statuses, packed } = JSON.parse(byId("explored").textContent);
  const count = dims.reduce((product, dim) => product * dim.texts.length, 1);
  dims.reduce((stride, dim) => (dim.stride = stride / dim.texts.length), count);
  const { status, values } = await unpacked();

  // An axis is a dimension, or an input that varies along one.
  const axes = dims.flatMap((dim) => [
    ...dim.inputs.map((input) => ({ ...input, dim, isInput: true })),
    ...(dim.pooled && dim.inputs.length ? [] : [{ ...dim, dim }]),
  ]);
  const chosen = { output: 0, x: axes[0], y: null };
  chosen.y = chosen.x.isInput ? null : (partners()[0] ?? null);
  let drawing = null, queue = Promise.resolve();

  function byId(id) {
    return document.getElementById(id);
  }

  function element(tag, text = "", ...children) {
    const made = document.createElement(tag);
    made.append(text, ...children);
    return made;
  }

  async function unpacked() {
    const zipped = Uint8Array.from(atob(packed), (letter) => letter.charCodeAt(0));
    const stream = new Blob([zipped]).stream().pipeThrough(new DecompressionStream("deflate"));
    const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
    const size = count * outputs.length, planes = bytes.subarray(count);
    const bits = new Uint32Array(size).map(
      (_, at) => (planes[at] << 24) | (planes[size + at] << 16) | (planes[2 * size + at] << 8),
    );
    return { status: bytes.subarray(0, count), values: new Float32Array(bits.buffer) };
  }

  function titled({ label, unit }) {
    return unit ? `${label} (${unit})` : label;
  }

  function number(value) {
    if (!Number.isFinite(value)) return String(value);
    const size = Math.abs(value), isPlain = size === 0 || (size >= 1e-4 && size < 1e10);
    return isPlain ? value.toLocaleString("en-US", { maximumSignificantDigits: 4 }) : value.toExponential(3);
  }

  // What can go up the page beside the chosen x.
  function partners() {
    const { x } = chosen;
    return axes.filter((axis) => axis !== x && (x.isInput ? axis.isInput && axis.dim === x.dim : !axis.isInput && axis.dim !== x.dim));
  }

  function freeDims() {
    return dims.filter((dim) => dim !== chosen.x.dim && dim !== chosen.y?.dim);
  }

  // The cases behind one point: a single one, or all the draws of a sample that is not an axis.
  function casesAt(i, j) {
    const { x, y } = chosen;
    let cases = [i * x.dim.stride + (y && y.dim !== x.dim ? j * y.dim.stride : 0)];
    for (const dim of freeDims()) {
      const places = dim.pooled ? dim.texts.map((_, at) => at) : [dim.at];
      cases = cases.flatMap((first) => places.map((at) => first + at * dim.stride));
    }
    return cases;
  }

  function mean(output, cases) {
    return cases.reduce((sum, at) => sum + values[output * count + at], 0) / cases.length;
  }

  function centres(axis) {
    return axis.values ?? axis.texts.map((_, at) => at);
  }

  function edges(axis) {
    const [into, back] = axis.log ? [Math.log, Math.exp] : [Number, Number];
    const at = centres(axis).map(into);
    if (at.length === 1) return [back(at[0] - 0.5), back(at[0] + 0.5)];
    const padded = [2 * at[0] - at[1], ...at, 2 * at.at(-1) - at.at(-2)];
    return padded.slice(1).map((each, before) => back((each + padded[before]) / 2));
  }

  // The slice as two tables for Bokeh: the points with a value, and those without.
  function slice() {
    const { x, y, output } = chosen, isMap = y && !x.isInput;
    const [xs, ys] = [centres(x), y && centres(y)];
    const [across, up] = [x.isInput ? [] : edges(x), isMap ? edges(y) : []];
    const names = ["i", "j", "x", "y", "value", "left", "right", "bottom", "top"];
    const [good, bad] = [0, 1].map(() => Object.fromEntries(names.map((name) => [name, []])));
    const line = { x: xs, y: [] };
    xs.forEach((_, i) => {
      for (const j of isMap ? ys.keys() : [i]) {
        const value = mean(output, casesAt(i, j)), table = Number.isFinite(value) ? good : bad;
        const row = [i, j, xs[i], y ? ys[j] : value, value, across[i], across[i + 1], up[j], up[j + 1]];
        names.forEach((name, column) => table[name].push(row[column] ?? 0));
        line.y[i] = Number.isFinite(value) ? value : NaN;
      }
    });
    const low = good.value.reduce((a, b) => Math.min(a, b), Infinity);
    const high = good.value.reduce((a, b) => Math.max(a, b), -Infinity);
    return { good, bad, line, low, high };
  }

  // Shown both beside the pointer and under the plot, where a screen reader finds it.
  function tooltip(source, { index }) {
    const { x, y } = chosen, [i, j] = [source.data.i[index], source.data.j[index]];
    const cases = casesAt(i, j), failed = cases.filter((at) => status[at] !== OK);
    const places = x.isInput ? x.dim.inputs.map((each) => [each, i]) : [[x, i], ...(y ? [[y, j]] : [])];
    const lines = places.map(([axis, at]) => `${axis.label} = ${axis.texts[at]} ${axis.unit}`.trim());
    if (failed.length) {
      const causes = [...new Set(failed.map((at) => statuses[status[at]]))].join(", ");
      lines.push(`Status: ${causes}` + (cases.length > 1 ? `, in ${failed.length} of ${cases.length} draws` : ""));
    } else {
      const others = [...outputs.keys()].filter((at) => at !== chosen.output);
      for (const at of [chosen.output, ...others.slice(0, MOST_OTHERS)]) {
        const value = mean(at, cases), { label, unit } = outputs[at];
        lines.push(`${label}: ${Number.isNaN(value) ? "no value" : `${number(value)} ${unit}`}`.trim());
      }
    }
    byId("readout").textContent = lines.join(" · ");
    return element("div", "", ...lines.map((line, at) => element("div", at === places.length ? element("b", line) : line)));
  }

  function plain(text) {
    return new Bokeh.PlainText({ text });
  }

  function plainTicks() {
    return new Bokeh.BasicTickFormatter({ power_limit_high: 9, power_limit_low: -6 });
  }

  function label(side, axis) {
    side.axis_label = plain(titled(axis));
    side.axis_label_text_font_style = "normal";
    if (!axis.log) side.formatter = plainTicks();
    if (axis.texts && !axis.values) {
      const step = Math.ceil(axis.texts.length / 24), ticks = centres(axis).filter((at) => at % step === 0);
      side.ticker = new Bokeh.FixedTicker({ ticks });
      side.major_label_overrides = new Map(ticks.map((at) => [at, plain(axis.texts[at].slice(0, 32))]));
    }
  }

  async function newDrawing() {
    const { x, y } = chosen, output = outputs[chosen.output], isMap = y && !x.isInput;
    const plot = Bokeh.Plotting.figure({
      height: 440,
      sizing_mode: "stretch_width",
      tools: "",
      toolbar_location: null,
      min_border_right: y ? 130 : 10,
      x_axis_type: x.log ? "log" : "linear",
      y_axis_type: (y ?? output).log ? "log" : "linear",
    });
    label(plot.xaxes[0], x);
    label(plot.yaxes[0], y ?? output);
    if (!x.values && x.texts.length > 4) plot.xaxes[0].major_label_orientation = 0.7;
    const first = slice();
    const [good, bad, line] = ["good", "bad", "line"].map((name) => new Bokeh.ColumnDataSource({ data: first[name] }));
    const Mapper = output.log ? Bokeh.LogColorMapper : Bokeh.LinearColorMapper;
    const mapper = new Mapper({ palette: Bokeh.Palettes.Viridis.Viridis256, low: 1, high: 2 });
    const field = (name) => ({ field: name }), shade = { field: "value", transform: mapper };
    let renderers;
    if (isMap) {
      const cell = Object.fromEntries(["left", "right", "bottom", "top"].map((name) => [name, field(name)]));
      renderers = [
        plot.quad({ ...cell, source: good, fill_color: shade, line_color: shade }),
        plot.quad({ ...cell, source: bad, fill_color: GREY, line_color: null, hatch_pattern: "x", hatch_alpha: 0.4 }),
      ];
      plot.x_range.range_padding = plot.y_range.range_padding = 0;
    } else {
      const point = { x: field("x"), y: field("y") }, size = x.texts.length > 200 ? 5 : 9;
      if (x.values && !x.isInput) plot.line({ ...point, source: line, line_color: BLUE, line_width: 2 });
      renderers = [
        plot.scatter({ ...point, source: good, size, fill_color: y ? shade : BLUE, line_color: null }),
        // With no value, a point on a curve has no height.
        y
          ? plot.scatter({ ...point, source: bad, size, marker: "x", line_color: RED, line_width: 2 })
          : plot.vspan(field("x"), { source: bad, line_color: RED, line_width: 2, line_dash: "dotted" }),
      ];
      // Along a curve, anywhere above or below a point counts as that point.
      const strip = { x0: field("left"), x1: field("right"), fill_alpha: 0, line_alpha: 0 };
      if (!x.isInput) renderers = [good, bad].map((source) => plot.vstrip({ ...strip, source }));
      if (!x.isInput) plot.x_range.range_padding = 0;
    }
    if (y) {
      const style = { title_text_font_style: "normal", width: 16, ...(output.log ? {} : { formatter: plainTicks() }) };
      plot.add_layout(new Bokeh.ColorBar({ color_mapper: mapper, title: plain(titled(output)), ...style }), "right");
    }
    plot.add_tools(new Bokeh.HoverTool({ renderers, tooltips: tooltip, point_policy: "follow_mouse", limit: 1 }));
    drawing?.view.remove();
    drawing = { good, bad, line, mapper, view: await Bokeh.Plotting.show(plot, byId("plot")) };
  }

  function update() {
    const found = slice(), { low, high } = found, output = outputs[chosen.output];
    for (const name of ["good", "bad", "line"]) drawing[name].data = found[name];
    const isFlat = high - low <= 2e-4 * Math.abs(high), margin = isFlat ? Math.abs(high) / 100 || 1 : 0;
    if (low <= high) drawing.mapper.setv({ low: low - margin, high: high + margin });
    // The scale's labels may have become wider.
    drawing.view.invalidate_layout();
    const range = isFlat ? `is ${number(high)} throughout` : `runs from ${number(low)} to ${number(high)} in`;
    const notes = [low <= high ? `${titled(output)} ${range} this slice.` : "This slice has no values."];
    for (const dim of freeDims().filter((each) => each.pooled)) notes.push(`Each value is a mean of ${dim.texts.length} draws.`);
    if (found.bad.i.length) notes.push(`${chosen.y ? "Crosses" : "Dotted lines"} mark what has no value: point at one to see why.`);
    for (const { label, texts, whole } of dims.filter((each) => each.texts.length < each.whole)) {
      notes.push(`${label}: the page holds ${texts.length} of the ${whole.toLocaleString("en-US")} values.`);
    }
    byId("slice").textContent = notes.join(" ");
    byId("readout").textContent = "Point at the plot to see its values.";
  }

  // Drawings take turns, since each is finished only later.
  function redraw(anew) {
    queue = queue.then(async () => {
      if (anew) await newDrawing();
      update();
    });
    return queue;
  }

  function menu(title, texts, at, choose) {
    const select = element("select", "", ...texts.map((text) => element("option", text)));
    select.selectedIndex = at;
    select.onchange = () => choose(select.selectedIndex);
    return element("label", element("span", title), select);
  }

  function slider(dim) {
    const input = Object.assign(element("input"), { type: "range", min: 0, max: dim.texts.length - 1, value: dim.at });
    const caption = element("span");
    const show = () => (input.ariaValueText = caption.textContent = `${dim.label} = ${dim.texts[dim.at]} ${dim.unit}`);
    input.oninput = () => {
      dim.at = input.valueAsNumber;
      show();
      redraw(false);
    };
    show();
    return element("label", caption, input);
  }

  function layOut(focused) {
    const choose = (place, change) => (at) => {
      change(at);
      layOut(place);
      redraw(true);
    };
    const others = partners(), names = (list) => list.map((each) => each.label);
    const setX = (at) => {
      const [before, hadY] = [chosen.x, chosen.y];
      chosen.x = axes[at];
      if (hadY && !partners().includes(hadY)) chosen.y = partners().includes(before) ? before : null;
    };
    const menus = [
      menu("Result", names(outputs), chosen.output, choose(0, (at) => (chosen.output = at))),
      menu("Across", names(axes), axes.indexOf(chosen.x), choose(1, setX)),
      menu("Up", ["The result", ...names(others)], 1 + others.indexOf(chosen.y), choose(2, (at) => (chosen.y = others[at - 1] ?? null))),
    ];
    const fixed = freeDims().filter((dim) => !dim.pooled).map((dim) =>
      dim.values ? slider(dim) : menu(dim.label, dim.texts, dim.at, (at) => redraw(false, (dim.at = at))),
    );
    byId("controls").replaceChildren(...menus.slice(0, others.length ? 3 : 2), ...fixed);
    menus[focused]?.lastChild.focus();
  }

  // The pictures that stand in for all this are hidden only once it works.
  byId("explorer").hidden = false;
  try {
    layOut();
    await redraw(true);
    document.body.classList.add("live");
  } catch (error) {
    byId("explorer").hidden = true;
    throw error;
  }
})();
