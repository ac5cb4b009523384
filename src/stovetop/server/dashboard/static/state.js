// All that the page knows. It is drawn anew after each change.

export const state = {
  data: null, // the last that the daemon gave
  failure: null, // why the last request for that failed
  refusal: null, // what is wrong with the token that was given
  window: "5m",
  taskState: "",
  lists: {}, // by name: the filter, and how many rows are shown
  cursor: null, // the pool and the time that is picked in its charts
  changing: [], // the tasks for which a request is under way
  told: null, // how the last such request ended
  showsAllBlocked: false,
};

let draw;
let isDue = false;

export function onChange(listener) {
  draw = listener;
}

/** Drawing waits a moment, since it can itself cause events that lead here. */
export function set(changes) {
  Object.assign(state, changes);
  if (isDue) return;
  isDue = true;
  queueMicrotask(() => {
    isDue = false;
    draw();
  });
}
