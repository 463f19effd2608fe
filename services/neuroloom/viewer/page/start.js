// Runs before Neuroglancer does.

// With a state in its address, Neuroglancer keeps the view there and not on a server. The saved
// view may name an earlier server's URLs, so the page restores it and Neuroglancer starts empty.
window.savedView = location.hash;
history.replaceState(null, "", "#!{}");
addEventListener("hashchange", (event) => {
  event.stopImmediatePropagation();
  history.replaceState(null, "", event.newURL);
  location.reload();
});

// Neuroglancer would hold a stream open in each tab, and a browser makes only six connections to
// one server. Nothing is sent on that stream.
window.EventSource = class {
  constructor() {
    setTimeout(() => this.onopen?.());
  }
  close() {}
};
