// Charts are drawn when they come into view, and meshes unpacked when their section is opened.

document.querySelectorAll("table").forEach(enliven);

// A link within the page opens the section that it points into, and clears a filter that hides its row.
function reveal(hash) {
  const target = document.getElementById(hash.slice(1));
  const section = target?.closest("details");
  if (!section) return;
  section.open = true;
  const field = section.querySelector("input[type=search]");
  if (target.hidden) Object.assign(field, { value: "" }).oninput();
}
document.querySelectorAll("a[href^='#']").forEach((link) => link.addEventListener("click", () => reveal(link.hash)));
reveal(location.hash);

document.querySelectorAll(".study").forEach((section, n) => {
  const study = DATA.studies[n];
  if (!study) return;
  const [root, viewer] = [".explorer", ".viewer"].map((name) => section.querySelector(name));
  const explorer = new Explorer(root, study);
  const drawOnce = () => explorer.panels.hasChildNodes() || explorer.draw();
  new IntersectionObserver((entries) => entries.some((entry) => entry.isIntersecting) && drawOnce(), { rootMargin: "200px" }).observe(root);
  root.addEventListener("focusin", drawOnce); // the Tab key may be quicker than the observer
  addEventListener("beforeprint", drawOnce);
  viewer.addEventListener("toggle", () => new Viewer(viewer, study), { once: true });
});
