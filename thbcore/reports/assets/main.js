// Charts are drawn when they come into view, and meshes unpacked when their section is opened.

document.querySelectorAll("table").forEach(enliven);
document.querySelectorAll(".study").forEach((section, n) => {
  const study = DATA.studies[n];
  if (!study) return;
  const [root, viewer] = [".explorer", ".viewer"].map((name) => section.querySelector(name));
  const explorer = new Explorer(root, study);
  const watcher = new IntersectionObserver((entries) => {
    if (!entries.some((entry) => entry.isIntersecting)) return;
    watcher.disconnect();
    explorer.draw();
  }, { rootMargin: "200px" });
  watcher.observe(root);
  addEventListener("beforeprint", () => explorer.draw());
  viewer.addEventListener("toggle", () => new Viewer(viewer, study), { once: true });
});
