"use strict";
// Draws the plots one at a time, so that the top of the page shows at once.
(async () => {
  const config = {
    responsive: true,
    displaylogo: false,
    showTips: false,
    modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "resetScale2d", "toImage"]],
    toImageButtonOptions: { format: "png", scale: 2 },
  };
  const plots = [...document.querySelectorAll(".plot")];
  const timed = [];
  let following = false;

  // Plots against time zoom together.
  async function follow(leader, change) {
    if (following || !Object.keys(change).some((key) => /^xaxis\.(auto)?range/.test(key))) return;
    following = true;
    const others = timed.filter((plot) => plot !== leader);
    await Promise.all(others.map((plot) => Plotly.relayout(plot, { "xaxis.range": [...leader.layout.xaxis.range] })));
    following = false;
  }

  for (const plot of plots) {
    const { data, layout } = JSON.parse(plot.nextElementSibling.textContent);
    await Plotly.newPlot(plot, data, layout, config);
    if (layout.meta === "timed") {
      timed.push(plot);
      plot.on("plotly_relayout", (change) => follow(plot, change));
    }
    await new Promise((resolve) => setTimeout(resolve));
  }
  document.body.dataset.drawn = plots.length;
})();
