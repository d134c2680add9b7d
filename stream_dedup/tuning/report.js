// The page is complete without this. It only lets the slider choose among what is there.
const all = (selector) => [...document.querySelectorAll(selector)];
const slider = document.querySelector("input[type=range]");
const outcomes = all(".outcome");

function markCharts(threshold) {
  for (const line of all(".chart .threshold")) {
    const { low, high } = line.closest("svg").dataset;
    const left = `${(100 * (threshold - low)) / (high - low)}%`;
    line.setAttribute("x1", left);
    line.setAttribute("x2", left);
  }
  for (const bar of all(".bar")) bar.classList.toggle("under", bar.dataset.right <= threshold);
}

function openNearestRanges(threshold) {
  const ranges = all("#pairs details");
  const above = ranges.filter((range) => range.dataset.low >= threshold).length;
  ranges.forEach((range, place) => {
    range.open = place === above - 1 || place === above;
    range.querySelector("summary .badge").hidden = place >= above;
  });
}

function choose() {
  const chosen = outcomes[slider.value];
  for (const outcome of outcomes) outcome.hidden = outcome !== chosen;
  slider.ariaValueText = chosen.dataset.threshold;
  markCharts(Number(chosen.dataset.threshold));
  openNearestRanges(Number(chosen.dataset.threshold));
}

slider.addEventListener("input", choose);
slider.closest("label").hidden = false;
choose();
