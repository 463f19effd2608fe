// The panel beside Neuroglancer. Whatever comes from the run goes in as text.

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// The keys of Neuroglancer work only while it has the focus.
const onmousedown = (event) => event.preventDefault();

export function button(action, ...children) {
  return element("button", { onclick: () => reporting(action), onmousedown }, ...children);
}

/** A text field that gives the keys back to the view at Enter or Escape. */
export function field(placeholder, onEnter = () => {}) {
  const input = element("input", { placeholder, ariaLabel: placeholder });
  input.onkeydown = ({ key }) => {
    if (key === "Enter") reporting(() => onEnter(input.value.trim()));
    if (key === "Enter" || key === "Escape") input.blur();
  };
  return input;
}

const status = element("p", { id: "status", role: "status" });
const panel = element("aside", { id: "panel" });
const header = panel.appendChild(element("header", {}, status));
document.body.append(panel);

export function say(text, kind = "") {
  Object.assign(status, { textContent: text, className: kind });
}

export async function reporting(action) {
  try {
    await action();
  } catch (error) {
    say(error.message, "error");
  }
}

/** Sets a line below the status. Without content it is hidden. */
export function notice(id, ...children) {
  const found = document.getElementById(id) ?? header.appendChild(element("p", { id }));
  found.replaceChildren(...children);
  found.hidden = !children.length;
}

/** Adds a section, which a click on its title closes. `controls` stay when its rows change. */
export function addSection(id, ...controls) {
  const parts = [element("summary", { onmousedown }), ...controls, element("div", { className: "rows" })];
  panel.append(element("details", { id, open: true, hidden: true }, ...parts));
}

/** Replaces a section's rows. Without a title it is hidden. */
export function section(id, title, rows = []) {
  const found = document.getElementById(id);
  found.firstChild.textContent = title;
  found.lastChild.replaceChildren(...rows);
  found.hidden = !title;
}

export function swatches(colours) {
  return Array.from(colours, ([name, colour]) =>
    element("span", {}, element("i", { style: `background: ${colour}` }), name),
  );
}

/** Wraps a function so that its calls run one after another. */
export function inTurn(action) {
  let last = Promise.resolve();
  return (...values) => (last = last.catch(() => {}).then(() => action(...values)));
}
