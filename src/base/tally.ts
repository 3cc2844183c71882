/** Adds `step` to the count of an item. An item whose count falls to zero is removed from the map. */
export function tally<Item>(counts: Map<Item, number>, item: Item, step: number): void {
  const count = (counts.get(item) ?? 0) + step;
  if (count > 0) counts.set(item, count);
  else counts.delete(item);
}
