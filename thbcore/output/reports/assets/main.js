// Charts are drawn when they come into view, and meshes unpacked when their section is opened.

document.querySelectorAll("table").forEach(enliven);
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
