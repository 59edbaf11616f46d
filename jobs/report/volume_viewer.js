// Three planes through each .scroller's maps. A click, the wheel of a focused plane, or a slider moves the cross.
"use strict";
for (const scroller of document.querySelectorAll(".scroller")) (async () => {
  const data = JSON.parse(scroller.querySelector("script").textContent), { shape, sizes } = data;
  const packed = new Blob([Uint8Array.from(atob(data.voxels), (c) => c.charCodeAt(0))]);
  const stream = packed.stream().pipeThrough(new DecompressionStream("deflate"));
  const voxels = new Uint8Array(await new Response(stream).arrayBuffer()), count = shape[0] * shape[1] * shape[2];
  const [canvases, sliders] = ["canvas", ".plane"].map((selector) => [...scroller.querySelectorAll(selector)]);
  const [choice, cut, shown] = ["select", ".cut", "output"].map((selector) => scroller.querySelector(selector));
  const strides = [shape[1] * shape[2], shape[2], 1], planes = [[1, 2], [0, 2], [0, 1]];
  const layer = () => voxels.subarray(count * (1 + choice.selectedIndex), count * (2 + choice.selectedIndex));

  function draw() {
    const at = sliders.map((slider) => slider.valueAsNumber), values = layer();
    canvases.forEach((canvas, axis) => {
      const [across, up] = planes[axis], [width, height] = [shape[across], shape[up]];
      const pen = canvas.getContext("2d"), image = pen.createImageData(width, height);
      for (let row = 0; row < height; row++) for (let column = 0; column < width; column++) {
        const index = at[axis] * strides[axis] + column * strides[across] + (height - 1 - row) * strides[up];
        const isStrong = Math.abs(values[index] - 128) > 127 * cut.valueAsNumber;
        const [dx, dy] = [Math.abs(column - at[across]), Math.abs(height - 1 - row - at[up])];
        const grey = voxels[index], tint = dx * dy === 0 && dx + dy > 2 ? 45 : 0;
        const colour = isStrong ? data.palette.slice(3 * values[index], 3 * values[index] + 3)
          : [grey + tint, grey + tint, grey - tint];
        image.data.set([...colour, 255], 4 * (row * width + column));
      }
      pen.putImageData(image, 0, 0);
    });
    const mm = data.affine.slice(0, 3).map((row) => Math.round(at.reduce((sum, n, k) => sum + row[k] * n, row[3])));
    const peak = data.peaks[choice.selectedIndex], level = values[at.reduce((sum, n, k) => sum + n * strides[k], 0)];
    shown.textContent = `About ${(peak * (level - 128) / 127).toPrecision(2)} at (${mm.join(", ")}) mm; ` +
      `shown from ${(peak * cut.valueAsNumber).toPrecision(2)} to ${peak.toPrecision(2)}`;
  }

  function goToPeak() {
    const values = layer();
    const peak = values.reduce((best, value, n) => Math.abs(value - 128) > Math.abs(values[best] - 128) ? n : best, 0);
    sliders.forEach((slider, axis) => { slider.value = Math.floor(peak / strides[axis]) % shape[axis]; });
    draw();
  }

  canvases.forEach((canvas, axis) => {
    const [across, up] = planes[axis];
    [canvas.width, canvas.height, sliders[axis].max] = [shape[across], shape[up], shape[axis] - 1];
    canvas.style.aspectRatio = shape[across] * sizes[across] / (shape[up] * sizes[up]);
    canvas.parentElement.style.flexGrow = shape[across] * sizes[across];
    canvas.addEventListener("click", (event) => {
      sliders[across].value = Math.floor(event.offsetX / canvas.clientWidth * shape[across]);
      sliders[up].value = Math.floor((1 - event.offsetY / canvas.clientHeight) * shape[up]);
      draw();
    });
    canvas.addEventListener("wheel", (event) => {
      if (document.activeElement !== canvas) return;
      event.preventDefault();
      sliders[axis].value = sliders[axis].valueAsNumber - Math.sign(event.deltaY);
      draw();
    }, { passive: false });
  });
  scroller.addEventListener("input", (event) => event.target === choice ? goToPeak() : draw());
  goToPeak();
})();
