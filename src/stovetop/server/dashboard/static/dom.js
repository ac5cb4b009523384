// Views describe elements, and `patch` changes only what differs. So a refresh keeps the focus,
// the selection and whatever has been typed. Every string becomes text, never markup.

const SVG = "http://www.w3.org/2000/svg";
// Control characters, and those that cannot be seen or would reorder the text around them.
const STEERING = /[\0-\x08\x0b-\x1f\x7f-\x9f\p{Cf}\p{Zl}\p{Zp}]/gu;
const described = new WeakMap();

/** `key` tells an element from its siblings. Children that are null, false or "" are left out. */
export function h(tag, props, ...children) {
  const { key, ...rest } = props ?? {};
  return { tag, key, props: rest, children };
}

export function patch(parent, children) {
  const focused = document.activeElement;
  patchChildren(parent, children);
  // An element that is moved loses the focus.
  if (focused?.isConnected && focused !== document.activeElement) {
    focused.focus({ preventScroll: true });
  }
}

function patchChildren(parent, children) {
  const idOf = (node) => described.get(node)?.id ?? node;
  const old = new Map([...parent.childNodes].map((node) => [idOf(node), node]));
  const nodes = [];
  // One that is left out keeps its number, so that its siblings stay who they are.
  children.flat(Infinity).forEach((child, place) => {
    if (!child && child !== 0) return;
    const id = `${child.tag} ${child.key === undefined ? place : `key ${child.key}`}`;
    const node = old.get(id) ?? create(parent, child.tag);
    old.delete(id);
    update(node, child);
    described.set(node, { id, props: child.props });
    nodes.push(node);
  });
  for (const node of old.values()) node.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function create(parent, tag) {
  if (!tag) return document.createTextNode("");
  const isDrawn = tag === "svg" || parent.namespaceURI === SVG;
  return isDrawn ? document.createElementNS(SVG, tag) : document.createElement(tag);
}

function update(node, child) {
  if (!child.tag) {
    if (node.data !== plain(child)) node.data = plain(child);
    return;
  }
  const before = described.get(node)?.props ?? {};
  for (const name of Object.keys({ ...before, ...child.props })) {
    const value = child.props[name];
    if (value === before[name]) continue;
    if (name.startsWith("on")) node[name] = value;
    else if (value === undefined || value === null || value === false) node.removeAttribute(name);
    else node.setAttribute(name, plain(value));
  }
  patchChildren(node, child.children);
}

function plain(value) {
  const spell = (found) => {
    const hex = found.codePointAt(0).toString(16);
    return hex.length > 4 ? `\\U${hex.padStart(8, "0")}` : `\\u${hex.padStart(4, "0")}`;
  };
  return String(value).replaceAll("\r\n", "\n").replace(STEERING, spell);
}
