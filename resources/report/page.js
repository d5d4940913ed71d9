// The children of a .tabs become tabs. Without this script, and in print, all of them show.
for (const group of document.querySelectorAll(".tabs")) {
  const panes = [...group.children];
  if (panes.length < 2) continue;
  const bar = document.createElement("div");
  bar.className = "tab-bar";
  const show = (chosen) =>
    panes.forEach((pane, index) => {
      pane.classList.toggle("away", pane !== chosen);
      bar.children[index].setAttribute("aria-pressed", pane === chosen);
    });
  for (const pane of panes) {
    const button = bar.appendChild(document.createElement("button"));
    button.textContent = pane.dataset.tab;
    button.classList.toggle("bad", "bad" in pane.dataset);
    button.onclick = () => show(pane);
  }
  group.before(bar);
  show(panes[0]);
}
