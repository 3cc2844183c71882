/** Like Map.groupBy, which Node 20 lacks. An item without a group is left out. */
export function groupBy<T>(items: Iterable<T>, groupOf: (item: T) => number | undefined): Map<number, T[]> {
  const groups = new Map<number, T[]>();
  for (const item of items) {
    const group = groupOf(item);
    if (group === undefined) continue;
    if (!groups.has(group)) groups.set(group, []);
    groups.get(group)?.push(item);
  }
  return groups;
}
