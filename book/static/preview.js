// Hovering over or focusing a link to a statement, an equation or a citation previews it.
// The build gathers their HTML in preview-data.js, since a page on disk may not fetch another.
window.addEventListener("DOMContentLoaded", () => {
  const root = new URL(document.documentElement.dataset.content_root, location.href).href;
  const template = '<div class="popover lqmfc-preview" role="tooltip"><div class="popover-body">';
  let open = null; // the one preview on show
  let timer;

  function close() {
    clearTimeout(timer);
    if (!open) return;
    window.MathJax?.typesetClear?.([open.content]);
    open.popover.dispose();
    open = null;
  }

  function later(action, milliseconds) {
    clearTimeout(timer);
    timer = setTimeout(action, milliseconds);
  }

  async function show(link, html) {
    if (open?.link === link) return;
    close();
    const content = Object.assign(document.createElement("div"), { innerHTML: html });
    const popover = new bootstrap.Popover(link, {
      content,
      template,
      html: true,
      trigger: "manual",
      animation: false,
      placement: "bottom",
      fallbackPlacements: ["top"],
    });
    open = { link, content, popover };
    popover.show();
    // The pointer may move onto the preview, to scroll it.
    const box = content.closest(".popover");
    box.addEventListener("mouseenter", () => clearTimeout(timer));
    box.addEventListener("mouseleave", () => later(close, 250));
    await MathJax.startup?.promise;
    if (content.isConnected) await MathJax.typesetPromise?.([content]);
    if (content.isConnected) popover.update();
  }

  for (const link of document.querySelectorAll("article.bd-article a[href*='#']:not(.headerlink)")) {
    const page = link.href.split(/[?#]/)[0].slice(root.length);
    const html = LQMFC_PREVIEWS[page + decodeURIComponent(link.hash)];
    if (!html) continue;
    link.removeAttribute("title"); // or the browser's own tip covers ours
    link.addEventListener("mouseenter", () => later(() => show(link, html), 150));
    link.addEventListener("mouseleave", () => later(close, 250));
    link.addEventListener("focus", () => later(() => show(link, html), 150));
    link.addEventListener("blur", () => later(close, 0));
    link.addEventListener("click", close);
  }
  document.addEventListener("keydown", (event) => event.key === "Escape" && close());
});
