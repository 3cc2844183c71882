/** Has a program on the server make the edit whenever a change enters the oplog. Returns how often it has, so far. */
export function raceWithChanges(cache, edit, times = Infinity) {
  const { oplog } = cache.store;
  const append = oplog.append.bind(oplog);
  let races = 0;
  oplog.append = (operation) => {
    if (races < times && !/^(sync|recheck)/.test(operation.kind)) {
      races++;
      cache.world.outside(edit);
    }
    return append(operation);
  };
  return () => races;
}
