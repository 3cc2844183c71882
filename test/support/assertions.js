/** Helpers for assertions that tap's own would make too loosely. */

/**
 * Tightens a pattern for `t.match`, which by itself accepts a string that only contains the wanted one, and a list that
 * has further items. A regular expression still matches anywhere, and an object may still have other fields.
 */
export function exactly(pattern) {
  if (typeof pattern === 'string') return new RegExp(`^${pattern.replace(/[^\w\s]/g, '\\$&')}$`);
  if (Array.isArray(pattern)) return { length: pattern.length, ...pattern.map(exactly) };
  if (pattern?.constructor !== Object) return pattern;
  return Object.fromEntries(Object.entries(pattern).map(([name, field]) => [name, exactly(field)]));
}

/** Bounds a cost from both sides, since a counter that is broken, or work that was never done, meets any upper bound. */
export function between(t, value, least, most, what) {
  t.currentAssert = between;
  return t.ok(least <= value && value <= most, `${what}: ${value}, expected from ${least} to ${most}`);
}
