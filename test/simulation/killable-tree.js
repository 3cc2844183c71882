import { LocalTree } from '../../dist/tree/local-tree.js';

const CHANGES = new Set(
  'create link unlink rename exchange change setXattr write truncate punchHole copyFrom'.split(' '),
);
const READS = new Set(['open', 'read', 'names']);
const FOREVER = new Promise(() => {});

/**
 * A real folder, for a controller that can be killed before or after any change that it makes. `beforeChange`,
 * `afterChange` and `beforeRead` get the name of each call, and may kill the controller or throw. `delay` may return
 * a promise for which the call waits: before it takes effect, or as `after NAME` before it returns. `flush` stands
 * in for fsync, since waiting for the real disk would make the order of events depend on it.
 */
export function killableTree(folder, life, { hooks, disk, fileTimes }) {
  const tree = new LocalTree(folder);
  const open = new Set();
  const targets = new WeakMap();

  const flush = async (backingId) => {
    if (!life.isOver) await hooks.flush(backingId);
    if (life.isOver) await FOREVER;
  };

  /** Turns what the real filesystem says of an object into what the simulated one does. */
  const disguise = ({ backingId, volume, attributes }) => ({
    backingId: disk?.backingIdOf(backingId) ?? backingId,
    volume,
    attributes: { ...attributes, ...fileTimes.of(parseInt(backingId.split('.')[1], 36), attributes) },
  });

  const wrap = (target, backingId) => {
    if (!target?.close) return target;
    open.add(target);
    const invoke = async (name, args) => {
      const delay = (CHANGES.has(name) || name === 'read' || name === 'names') && !life.isOver && hooks.delay(name);
      if (delay) await delay;
      if (CHANGES.has(name) && !life.isOver) hooks.beforeChange(name);
      if (READS.has(name) && !life.isOver) hooks.beforeRead(name);
      if (life.isOver) return FOREVER;
      const openedBackingId = name === 'open' && disk ? disguise(await target.stat()).backingId : undefined;
      const result = await target[name](...args.map((arg) => targets.get(arg) ?? arg));
      if (CHANGES.has(name)) hooks.afterChange(name);
      const lateReturn = CHANGES.has(name) && !life.isOver && hooks.delay(`after ${name}`);
      if (lateReturn) await lateReturn;
      if (life.isOver) return FOREVER;
      return name === 'stat' ? disguise(result) : wrap(result, openedBackingId);
    };
    const direct = {
      close: () => open.delete(target) && target.close(),
      watch: (token) => life.isOver || target.watch(token),
      sync: () => flush(backingId),
    };
    const proxy = new Proxy(
      {},
      { get: (_, name) => direct[name] ?? (name in target ? (...args) => invoke(name, args) : undefined) },
    );
    targets.set(proxy, target);
    return proxy;
  };

  let listener = () => {};
  let isClosed = false;
  const { watcher } = tree;
  return {
    location: tree.location,
    keepsAcls: true,
    watcher: {
      isWatching: (token) => watcher.isWatching(token),
      tokens: () => watcher.tokens(),
      unwatch: (token) => life.isOver || watcher.unwatch(token),
      take: () => (life.isOver ? { events: [], lost: false } : watcher.take()),
      onEvents: (given) => (listener = given),
    },
    onUnreachable: (given) => tree.onUnreachable(given),
    attach: () => ({ ...tree.attach(), mountId: `boot ${disk?.boots ?? 0}` }),
    root: async () => (life.isOver ? FOREVER : wrap(await tree.root())),
    diskSpace: async () => (life.isOver ? FOREVER : tree.diskSpace()),
    sync: async () => {
      if (!life.isOver) (await tree.root()).close();
      await flush();
    },
    close() {
      if (isClosed) return;
      isClosed = true;
      for (const target of open) target.close();
      open.clear();
      tree.close();
    },
    /** Tells the controller that inotify has events. The real event loop would do so at an unrepeatable moment. */
    announceEvents: () => listener(),
  };
}
