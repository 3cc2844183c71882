/** Helpers for tests of resolving, which state a conflict's facts themselves. */

/** Records a conflict over what is in the cache already, and resolves to its number. `copy` is in the folder of `path`. */
export async function record(cache, { path, copy, kind = 'both', filledIn = '', facts = {}, base }) {
  const conflict = {
    ...(await cache.entry(path)),
    kind,
    ino: await cache.find(copy ?? path),
    copyName: copy?.split('/').at(-1) ?? '',
    detail: 'changed on both sides',
    filledIn,
    timeMs: cache.world.time.clock(cache.life).now(),
    facts,
  };
  return cache.store.conflicts.add(conflict, base === undefined ? undefined : Buffer.from(base));
}

/** Writes `content` to PATH.mine, and records that as the copy of a conflict at the path. */
export async function conflictOver(cache, path, content, more) {
  await cache.write(`${path}.mine`, content);
  await cache.vfs.sync();
  return record(cache, { path, copy: `${path}.mine`, ...more });
}

/** `copies` maps each member's path to its copy's path, or to '' for none. The first member is the conflict's own. */
export async function recordSet(cache, copies) {
  const members = [];
  for (const [path, copy] of Object.entries(copies))
    members.push({ ...(await cache.entry(path)), copyName: copy.split('/').at(-1) });
  const [[path, copy]] = Object.entries(copies);
  return record(cache, { path, copy: copy || undefined, facts: { members } });
}

export const resolverOf = (cache) => cache.vfs.parts.conflicts;

/** Syncs, and resolves to the export's files. Throws if the cache shows others. */
export async function settled(cache) {
  await cache.vfs.sync();
  const [served, shown] = [cache.world.snapshot(), await cache.snapshot()];
  const text = (files) => JSON.stringify(Object.entries(files).sort());
  if (text(served) !== text(shown)) throw new Error(`the export has ${text(served)}, and the cache ${text(shown)}`);
  return served;
}
