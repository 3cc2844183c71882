interface Counts<Item> {
  get(item: Item): number | undefined;
  set(item: Item, count: number): unknown;
  delete(item: Item): unknown;
}

/** Adds `step` to the count of an item. An item whose count falls to zero is removed from the map. */
export function tally<Item>(counts: Counts<Item>, item: Item, step: number): void {
  const count = (counts.get(item) ?? 0) + step;
  if (count > 0) counts.set(item, count);
  else counts.delete(item);
}

export function setOrDelete<Key, Value>(map: Map<Key, Value>, key: Key, value: Value | undefined): void {
  if (value === undefined) map.delete(key);
  else map.set(key, value);
}

export function pushTo<Key, Value>(lists: Map<Key, Value[]>, key: Key, value: Value): void {
  const list = lists.get(key);
  if (list) list.push(value);
  else lists.set(key, [value]);
}

/** Like Map.groupBy, which Node 20 lacks. An item without a group is left out. */
export function groupBy<Key, Item>(items: Iterable<Item>, groupOf: (item: Item) => Key | undefined): Map<Key, Item[]> {
  const groups = new Map<Key, Item[]>();
  for (const item of items) {
    const group = groupOf(item);
    if (group !== undefined) pushTo(groups, group, item);
  }
  return groups;
}
