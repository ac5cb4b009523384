// Figures, as text. One that is missing is a dash.

const orDash = (show) => (value) => (value === null || value === undefined ? "–" : show(value));
const digits = (value) => Number(value.toPrecision(value < 100 ? 2 : 3));

export const count = orDash((value) => (Math.round(value * 10) / 10).toLocaleString("en"));
export const rate = orDash((value) => `${digits(value)}/s`);
// Rounded down, so that 100% means no miss.
export const percent = orDash((share) => `${Math.floor(share * 1000 + 1e-9) / 10}%`);
export const took = orDash((s) => (s && s < 1 ? `${digits(s * 1000)} ms` : `${digits(s)} s`));

export const age = orDash((seconds) => {
  const units = [[86400, "d"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${Math.floor(Math.max(0, seconds) / size)} ${unit}`;
});

export const clock = (time) => new Date(time * 1000).toLocaleTimeString([], { hourCycle: "h23" });
export const plural = (number, noun) => `${count(number)} ${noun}${number === 1 ? "" : "s"}`;
export const words = (name) => name.replaceAll("_", " ");
export const sentence = (text) => text.replace(/^./, (first) => first.toUpperCase());
